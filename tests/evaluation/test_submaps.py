import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.evaluation.submaps.adjacency import (
    CombinedRule,
    time_distances,
    true_adjacency,
)
from pit30m_retrieval.evaluation.submaps.curves import (
    coverage_and_precision,
    precision_coverage_curve,
    reachability,
)
from pit30m_retrieval.geometry.poses import make_pose

seeds = st.integers(0, 2**32 - 1)


def symmetric(values):
    upper = np.triu(values, k=1)
    return upper + upper.T


def by_matrix_powers(adjacent):
    return np.linalg.matrix_power(adjacent + np.eye(len(adjacent)), len(adjacent)) > 0


def test_a_curve_worked_by_hand():
    # The pairs weigh 2 (right), 3 and 6 (both wrong).
    distances = symmetric([[0, 0.1, 0.7], [0, 0, 0.4], [0, 0, 0]])
    truth = reachability(symmetric([[0, 1, 0], [0, 0, 0], [0, 0, 0]]))
    curve = precision_coverage_curve(distances, np.array([1, 2, 3]), truth)
    assert curve.thresholds.tolist() == [0.1, 0.4]
    assert curve.coverage == pytest.approx([2 / 11, 1])
    assert curve.precision == pytest.approx([1, 2 / 11])
    assert curve.area == pytest.approx(2 / 11 + 9 / 11 * (1 + 2 / 11) / 2)


@given(seeds, st.integers(2, 9))
def test_the_curve_equals_the_formulas_at_every_threshold(seed, count):
    rng = np.random.default_rng(seed)
    distances = symmetric(rng.choice([0, 1, 2, 3, 4, 5, 6, 7, np.inf], (count, count)))
    sizes, adjacent = rng.integers(1, 50, count), symmetric(rng.random((count, count)) < 0.2)
    truth = by_matrix_powers(adjacent)
    assert (reachability(adjacent) == truth).all()
    weights, expected = np.outer(sizes, sizes) * (1 - np.eye(count)), {}
    for threshold in range(8):
        reachable = by_matrix_powers(distances <= threshold)
        if covered := (weights * reachable).sum():
            point = covered / weights.sum(), (weights * reachable * truth).sum() / covered
            assert coverage_and_precision(reachable, sizes, truth) == pytest.approx(point)
            expected.setdefault(covered, (threshold, *point))
    curve = precision_coverage_curve(distances, sizes, truth)
    found = np.column_stack([curve.thresholds, curve.coverage, curve.precision])
    np.testing.assert_allclose(found, np.reshape(list(expected.values()), (-1, 3)))


def test_time_runs_from_one_end_to_the_next_start():
    times_ns = np.array([10, 0, 13, 20, 5, 6]) * 10**9
    found = time_distances(times_ns, np.split(np.arange(6), 3))
    assert found.tolist() == [[0, 3, 0], [3, 0, 7], [0, 7, 0]]


@given(seeds)
def test_the_combined_rule_is_its_three_cases(seed):
    rng = np.random.default_rng(seed)
    time_s, descriptor, threshold = rng.uniform(0, 30, 50), rng.random(50), rng.random()
    rule = CombinedRule(time_s=3, relax_time=5, relax_descriptor=2)
    relaxed = (time_s < 15) & (descriptor < 2 * threshold)
    expected = (descriptor < threshold) | (time_s < 3) | relaxed
    assert ((rule.distances(time_s, descriptor) < threshold) == expected).all()


@given(seeds, st.sampled_from([40, 180]))
def test_true_adjacency_equals_brute_force(seed, angle_deg):
    rng = np.random.default_rng(seed)
    turns = [Rotation.random(6, random_state=rng) for _ in range(5)]
    places = rng.uniform(0, 12, (5, 1, 3)) + rng.normal(0, 2, (5, 6, 3))
    poses = [make_pose(turn.as_matrix(), own) for turn, own in zip(turns, places, strict=True)]
    expected = np.eye(5, dtype=bool)
    for a, b, i in itertools.product(range(5), range(5), range(6)):
        near = np.linalg.norm(places[a, i] - places[b], axis=1) <= 5
        alike = np.degrees((turns[a][i].inv() * turns[b]).magnitude()) <= angle_deg
        expected[a, b] |= (near & alike).any()
    assert (true_adjacency(poses, 5, angle_deg) == expected).all()


def test_frames_without_an_orientation_may_face_any_way():
    poses = make_pose(np.full((1, 3, 3), np.nan), 0)
    assert true_adjacency([poses, poses], 5, 10).all()
