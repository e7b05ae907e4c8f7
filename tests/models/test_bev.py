import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import UnusableReadingError
from pit30m_retrieval.models.preprocessing.bev import BevGrid

SMALL = {"length_m": 8, "width_m": 4, "pixels_per_m": 2, "z_min_m": -1, "z_max_m": 1, "slices": 2}


def paper_grid(*presets):
    values = {}
    for preset in presets:
        path = CONF_DIR / "model" / f"{preset}.yaml"
        values |= yaml.safe_load(path.read_text())["grid"]
    return BevGrid.parse(values)


PIT30M = paper_grid("bev_resnet50")
OXFORD = paper_grid("bev_resnet50", "bev_resnet50_oxford")


def sweep(seed, reach, count=3000):
    rng = np.random.default_rng(seed)
    return np.c_[rng.uniform(-1, 1, (count, 3)) * reach, rng.uniform(0.1, 1, count)].astype("f4")


def by_histogram(grid, points):
    half_length, half_width = grid.length_m / 2, grid.width_m / 2
    bounds = [(grid.z_min_m, grid.z_max_m), (-half_length, half_length), (-half_width, half_width)]
    zxy = points[:, [2, 0, 1]].astype(float)
    counts, _ = np.histogramdd(zxy, grid.shape, bounds)
    sums, _ = np.histogramdd(zxy, grid.shape, bounds, weights=points[:, 3])
    return sums / np.maximum(counts, 1)


@given(seed=st.integers(0, 1000), count=st.integers(0, 3000))
def test_voxels_hold_the_mean_intensity(seed, count):
    grid, points = BevGrid(**SMALL), sweep(seed, [5, 3, 1.5], count)
    voxels, occupied_columns = grid.voxelise(points)
    np.testing.assert_allclose(voxels.to_dense()[0], by_histogram(grid, points), atol=1e-6)
    assert occupied_columns == by_histogram(grid, points).any(axis=0).sum()


@pytest.mark.parametrize(
    ("grid", "shape", "reach"),
    [(PIT30M, (16, 480, 300), [110, 70, 3]), (OXFORD, (16, 320, 200), [22, 14, 9])],
)
def test_the_grids_of_the_paper(grid, shape, reach):
    points = sweep(0, reach, 20_000)
    assert grid(points).shape == shape
    assert np.abs(grid(points).numpy() - by_histogram(grid, points)).max() < 1e-6


@pytest.mark.parametrize(
    ("point", "voxels"),
    [
        ((-4, -2, -1), [[0, 0, 0]]),
        ((0, 0, 0), [[1, 8, 4]]),
        ((3.999, 1.999, 0.999), [[1, 15, 7]]),
        *[(upper, []) for upper in [(4, 0, 0), (0, 2, 0), (0, 0, 1)]],
        *[(below, []) for below in [(-4.1, 0, 0), (0, -2.1, 0), (0, 0, -1.1)]],
        *[((wild, 0, 0), []) for wild in [np.nan, np.inf, -np.inf, 1e30]],
    ],
)
def test_a_cell_includes_its_lower_bounds_only(point, voxels):
    grid, _ = BevGrid(**SMALL).voxelise(np.array([[*point, 0.5]]))
    assert grid.to_dense()[0].nonzero().tolist() == voxels


def test_a_second_call_leaves_the_first_result_alone():
    grid, one, other = BevGrid(**SMALL), sweep(1, 3), sweep(2, 3)
    first, second = grid(one), grid(other)
    np.testing.assert_allclose(first, by_histogram(grid, one), atol=1e-6)
    np.testing.assert_allclose(second, by_histogram(grid, other), atol=1e-6)


def test_a_sweep_without_intensity_gives_occupancy():
    points = sweep(0, 3, 400)
    occupied = by_histogram(BevGrid(**SMALL), points) > 0
    np.testing.assert_array_equal(BevGrid(**SMALL)(points * [1, 1, 1, 0]), occupied)
    np.testing.assert_array_equal(BevGrid(**SMALL, value="occupancy")(points), occupied)


def test_a_nearly_empty_grid_is_warned_of():
    with pytest.warns(UserWarning, match="fewer than 40 pixels"):
        assert PIT30M(sweep(0, [30, 30, 1], 10)).count_nonzero() == 10


@pytest.mark.parametrize("grid", [PIT30M, OXFORD])
def test_a_normalised_cloud_is_warned_of(grid):
    with pytest.warns(UserWarning, match="not normalised"):
        grid(sweep(0, 1))


@pytest.mark.filterwarnings("error")
def test_a_sparse_sweep_in_metres_is_not():
    assert OXFORD(sweep(0, [10, 10, 1], 100)).any()


@pytest.mark.parametrize("points", [np.empty((0, 4)), np.full((5, 4), 4_477_000.0)])
def test_a_sweep_outside_the_grid_is_refused(points):
    with pytest.raises(UnusableReadingError, match="metres around the sensor"):
        PIT30M(points)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"z_max_m": -1}, "above z_min_m"), ({"pixels_per_m": 1e4}, "voxels"), ({"z": 1}, "grid.z")],
)
def test_impossible_grids_are_explained(change, message):
    with pytest.raises(UserError, match=message):
        BevGrid.parse(SMALL | change, "grid")
