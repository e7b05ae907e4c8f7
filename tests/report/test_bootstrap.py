import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.report.analysis.bootstrap import Bootstrap, choose_stretch_m, stretch_ids


def test_whole_stretches_are_resampled():
    # 3 of 6 stretches succeed, so a resample holds Binomial(6, 1/2) good ones. 0 has a chance of
    # 1/64, under 2.5%, and 1 or fewer 7/64: the interval is 1/6 to 5/6, however many frames.
    stretches = np.repeat(np.arange(6), 200)
    assert Bootstrap(stretches).mean(100.0 * (stretches < 3)) == pytest.approx((100 / 6, 500 / 6))


def test_the_median_of_five_stretches():
    # The median of 5 draws is the least value if 3 or more draws are: a chance of 5.8%.
    assert Bootstrap(np.arange(5)).median(np.array([1, 2, 3, 4, np.inf])) == (1, np.inf)


def test_many_independent_frames_give_the_textbook_intervals():
    values = np.random.default_rng(1).permutation(np.linspace(0, 1, 10_000))
    bootstrap = Bootstrap(np.arange(10_000))
    # Both have a standard error of 0.5 / sqrt(n) = 0.005.
    assert bootstrap.mean(1.0 * (values < 0.5)) == pytest.approx((0.4902, 0.5098), abs=0.0015)
    assert bootstrap.median(values) == pytest.approx((0.4902, 0.5098), abs=0.002)


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 9)), min_size=0, max_size=12))
def test_intervals_equal_those_of_spelled_out_resamples(extra):
    stretches, values = np.array([*zip(range(8), range(8), strict=True), *extra]).T
    bootstrap = Bootstrap(stretches)
    resamples = [np.repeat(values, n[bootstrap._groups]) for n in bootstrap._draws.astype(int)]
    for ours, statistic in ((bootstrap.mean, np.mean), (bootstrap.median, np.median)):
        ordered = sorted(map(statistic, resamples))
        assert ours(values.astype(float)) == pytest.approx((ordered[25], ordered[974]))


def test_intervals_cover_the_truth_when_neighbours_fail_together():
    rng, stretches = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    bootstrap = Bootstrap(stretches)
    drives = (rng.random(600) < rng.beta(0.7, 0.3, 30)[stretches] for _ in range(300))
    intervals = [bootstrap.mean(1.0 * hits) for hits in drives]
    assert 0.9 < np.mean([low <= 0.7 <= high for low, high in intervals]) < 0.99


def test_too_few_stretches_give_no_interval():
    assert Bootstrap(np.arange(4)).mean(np.ones(4)) is None
    assert Bootstrap(np.arange(4)).median(np.ones(4)) is None
    assert Bootstrap(np.arange(6)).mean(np.array([1, 1, 1, 1, np.nan, np.inf])) is None


def test_two_trips_along_one_road_share_their_stretches():
    xy = np.array([[1, 1], [24, 1], [26, 1], [27, 2], [2, 2], [2, -2]]) + 4_477_000.0
    assert stretch_ids(xy, 25).tolist() == [1, 1, 2, 2, 1, 0]


@pytest.mark.parametrize(("road_m", "stretch_m"), [(2000, 100), (1900, 50), (900, 25), (3, 25)])
def test_stretches_are_as_long_as_the_road_allows(road_m, stretch_m):
    assert choose_stretch_m(np.column_stack([np.arange(road_m), np.zeros(road_m)])) == stretch_m
