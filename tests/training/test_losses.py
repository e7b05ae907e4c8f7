import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.training.health import HealthMonitor, batch_statistics
from pit30m_retrieval.training.loss import Tuples, build_loss, mean_or_zero

LOSSES = ["triplet", "lazy_quadruplet", "batch_hard", "infonce", "multi_similarity", "smooth_ap"]


def one_tuple(descriptors, positives=2, negatives=2):
    """Only the anchor has partners, so the in-batch losses give one term too."""
    descriptors = torch.as_tensor(descriptors, dtype=torch.float32).requires_grad_()
    is_positive, is_negative = torch.zeros(2, len(descriptors), len(descriptors), dtype=torch.bool)
    is_positive[0, 1 : 1 + positives] = True
    is_negative[0, 1 + positives : 1 + positives + negatives] = True
    return Tuples(descriptors[None], positives, negatives, is_positive, is_negative), descriptors


# On a line: the anchor, two positives, two negatives and the extra negative.
ON_A_LINE = [[0.0], [0.2], [-0.6], [0.5], [0.9], [1.0]]


@pytest.mark.parametrize(
    ("name", "distance", "positive", "expected"),
    [
        ("triplet", "plain", "closest", (0.2 + 0) / 2),
        ("triplet", "plain", "farthest", (0.6 + 0.2) / 2),
        ("triplet", "squared", "closest", (0.29 + 0) / 2),
        ("triplet", "squared", "farthest", (0.61 + 0.05) / 2),
        ("lazy_quadruplet", "plain", "closest", 0.2 + 0.3),
        ("lazy_quadruplet", "plain", "farthest", 0.6 + 0.7),
        ("lazy_quadruplet", "squared", "closest", 0.29 + 0.23),
        ("lazy_quadruplet", "squared", "farthest", 0.61 + 0.55),
        ("batch_hard", "plain", "closest", 0.2),
        ("batch_hard", "plain", "farthest", 0.6),
        ("batch_hard", "squared", "closest", 0.29),
        ("batch_hard", "squared", "farthest", 0.61),
    ],
)
def test_hinge_losses_give_the_values_worked_by_hand(name, distance, positive, expected):
    loss = build_loss({"name": name, "margin": 0.5, "distance": distance, "positive": positive})
    assert loss(one_tuple(ON_A_LINE)[0]).tolist() == pytest.approx([expected], abs=1e-6)


def test_infonce_gives_the_value_worked_by_hand():
    tuples, _ = one_tuple([[1, 0], [1, 0], [0.6, 0.8], [0, 1], [-1, 0]])
    rivals = math.exp(0) + math.exp(-2)
    expected = (math.log(1 + rivals / math.exp(2)) + math.log(1 + rivals / math.exp(1.2))) / 2
    assert build_loss({"name": "infonce", "temperature": 0.5})(tuples).item() == pytest.approx(
        expected
    )


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_the_triplet_loss_equals_that_of_torch(seed, count):
    descriptors = torch.randn(count, 3, 8, generator=torch.Generator().manual_seed(seed))
    unused = torch.zeros(3 * count, 3 * count, dtype=torch.bool)
    ours = build_loss({"name": "triplet"})(Tuples(descriptors, 1, 1, unused, unused))
    theirs = torch.nn.TripletMarginLoss(0.5, reduction="none")(*descriptors.unbind(1))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ({"name": "triplet"}, 0.5),
        ({"name": "lazy_quadruplet", "distance": "plain"}, 0.7),
        ({"name": "batch_hard"}, 0.2),
        ({"name": "infonce"}, math.log(3)),
    ],
)
def test_identical_descriptors_give_a_finite_loss_and_gradient(spec, expected):
    tuples, descriptors = one_tuple([[0.6, 0.8]] * 6)
    loss = mean_or_zero(build_loss(spec)(tuples))
    loss.backward()
    assert loss.item() == pytest.approx(expected, abs=1e-4)
    assert descriptors.grad.isfinite().all()


@pytest.mark.parametrize("name", LOSSES)
def test_nothing_to_learn_gives_a_zero_that_still_has_a_gradient(name):
    tuples, descriptors = one_tuple([[1, 0]] * 3 + [[-1, 0]] * 2 + [[0, 1]])
    tuples.is_negative[:] = False
    terms = build_loss({"name": name})(tuples)
    loss = mean_or_zero(terms)
    loss.backward()
    assert loss.item() == 0
    assert (descriptors.grad == 0).all()
    assert batch_statistics(tuples, terms)["active_share"] == 0


def test_the_statistics_give_the_values_worked_by_hand():
    tuples, _ = one_tuple([[0.0], [1.0], [5.0]], positives=1, negatives=1)
    statistics = batch_statistics(tuples, torch.tensor([0.0, 0.3, 0.0, 0.0]))
    assert {name: value.item() for name, value in statistics.items()} == pytest.approx(
        {
            "terms": 4,
            "spread": (14 / 3) ** 0.5,
            "positive_distance": 1,
            "negative_distance": 5,
            "active_share": 0.25,
        }
    )


@pytest.mark.parametrize(("descriptors", "warnings"), [([[1.0]] * 6, 1), (ON_A_LINE, 0)])
def test_a_collapse_is_reported_once(descriptors, warnings, caplog):
    tuples, _ = one_tuple(descriptors)
    terms, monitor = build_loss({"name": "triplet"})(tuples).detach(), HealthMonitor()
    for step in range(3):
        monitor.add(step, {"loss": terms.mean(), **batch_statistics(tuples, terms)})
        monitor.drain()
    assert caplog.text.count("collapsed (spread 0.0000, loss stuck at 0.500)") == warnings


def test_a_loss_that_is_not_finite_stops_the_run():
    monitor = HealthMonitor()
    for step, loss in enumerate([1.0, math.nan, math.nan], start=6):
        monitor.add(step, {"loss": torch.tensor(loss)})
    with pytest.raises(UserError, match="not finite at step 7"):
        monitor.read()


def test_inactive_batches_are_counted_once():
    monitor = HealthMonitor()
    for share in (0.0, 0.5, 0.0):
        monitor.add(0, {"loss": torch.tensor(share), "active_share": torch.tensor(share)})
    assert [monitor.read(), monitor.read()] == [2, 0]
    assert monitor.drain()["loss"] == pytest.approx(0.5 / 3)


def at_angles(*degrees):
    return [[math.cos(math.radians(angle)), math.sin(math.radians(angle))] for angle in degrees]


def test_multi_similarity_gives_the_value_worked_by_hand():
    # The positive at 0 degrees and the negative at 180 are ranked rightly, and so do not count.
    tuples, _ = one_tuple(at_angles(0, 0, 90, 60, 180))
    loss = build_loss({"name": "multi_similarity", "alpha": 2, "beta": 4, "base": 0.25})
    expected = math.log(1 + math.exp(0.5)) / 2 + math.log(1 + math.exp(1)) / 4
    assert loss(tuples).tolist() == pytest.approx([expected], abs=1e-6)


@given(st.permutations(range(10, 80, 10)))
def test_a_sharp_smooth_ap_is_one_minus_average_precision(angles):
    tuples, _ = one_tuple(at_angles(0, *angles), positives=3, negatives=4)
    ranks = sorted(angle // 10 for angle in angles[:3])
    precision = sum(found / rank for found, rank in enumerate(ranks, start=1)) / 3
    loss = build_loss({"name": "smooth_ap", "temperature": 1e-3})
    assert loss(tuples).tolist() == pytest.approx([1 - precision], abs=1e-4)


def test_batches_without_pairs_give_one_warning(caplog):
    monitor = HealthMonitor()
    for _ in range(2):
        for terms in (0.0, 0.0, 8.0):
            monitor.add(0, {"loss": torch.tensor(0.0), "terms": torch.tensor(terms)})
        monitor.drain()
    assert caplog.text.count("2 of 3 batches had no frame with both") == 1
