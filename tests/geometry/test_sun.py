import numpy as np
import pytest
from pvlib import spa

from pit30m_retrieval.geometry.sun import sun_altitude_deg


def test_the_worked_example_of_nrels_report():
    time = np.datetime64("2003-10-17T19:30:30", "ns").astype(int)
    assert sun_altitude_deg(time, 39.742476, -105.1786) == pytest.approx(39.872, abs=0.01)


def test_it_agrees_with_nrels_algorithm_anywhere_from_1970_to_2100():
    rng = np.random.default_rng(0)
    seconds, lat, lon = rng.uniform([0, -90, -180], [4.1e9, 90, 180], (5000, 3)).T
    exact = spa.solar_position(seconds, lat, lon, 0, 1013, 12, 69.0, 0.5667)[3]
    np.testing.assert_allclose(sun_altitude_deg(seconds * 1e9, lat, lon), exact, atol=0.012, rtol=0)


def test_what_is_unknown_stays_unknown():
    altitudes = sun_altitude_deg([np.nan, 1.5e18, 1.5e18], [40, np.nan, 40], -80)
    assert np.isnan(altitudes).tolist() == [True, True, False]
    assert sun_altitude_deg([], [], []).shape == (0,)
