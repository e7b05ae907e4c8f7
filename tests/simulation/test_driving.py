import numpy as np
import pytest

from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.driving import drive, gps_errors_m
from pit30m_retrieval.simulation.raycast import GROUND, Scene


def test_the_route_is_a_rounded_rectangle_that_stays_on_the_road():
    city = City(blocks=(2, 1))
    rectangle_m = 2 * (144 + 3.3) + 2 * (72 + 3.3)
    assert city.route.length_m == pytest.approx(rectangle_m - 8 * 7 + 2 * np.pi * 7, abs=0.05)
    poses = drive(city.route, np.arange(0, 2 * city.route.length_m), np.random.default_rng(0))
    below = Scene(city.shapes).cast(poses[:, :3, 3], np.array([0, 0, -1]), 5)
    assert (below.shape == GROUND).all()
    forward_m = np.sum(np.diff(poses[:, :3, 3], axis=0) * poses[:-1, :3, 0], axis=1)
    np.testing.assert_allclose(forward_m, 1, atol=0.15)


def test_gps_has_the_papers_median_and_drifts_slowly():
    errors_m = gps_errors_m(np.arange(40_000) / 4, np.random.default_rng(0))
    lengths_m = np.linalg.norm(errors_m, axis=1)
    assert np.median(lengths_m) == pytest.approx(3.4, abs=0.15)
    assert 0 < np.mean(lengths_m > 20) < 0.01
    assert np.corrcoef(errors_m[1:, 0], errors_m[:-1, 0])[0, 1] > 0.6
