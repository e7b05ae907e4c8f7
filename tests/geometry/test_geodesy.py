import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.geometry import geodesy


@pytest.mark.parametrize(
    ("lat", "lon", "crs"),
    [
        ([40.44, np.nan], [-79.99, np.nan], "EPSG:32617"),
        ([-33.87], [151.21], "EPSG:32756"),
        ([-16.8] * 4, [179.9, 179.8, -179.99, -179.95], "EPSG:32760"),
    ],
)
def test_utm_zone(lat, lon, crs):
    assert geodesy.utm_crs(np.array(lat), np.array(lon)) == crs


def test_northing_on_the_central_meridian_is_the_scaled_meridian_arc():
    arc_to_45_degrees_m = 4_984_944.378
    lat, lon = np.array([45.0, np.nan]), np.array([-81.0, np.nan])
    expected = [[500_000, 0.9996 * arc_to_45_degrees_m], [np.nan, np.nan]]
    np.testing.assert_allclose(geodesy.project(lat, lon, "EPSG:32617"), expected, rtol=0, atol=1e-3)
    assert geodesy.scale_factor(lat[:1], lon[:1], "EPSG:32617") == pytest.approx(0.9996)


@given(st.floats(1, 80), st.floats(-4, 4))
def test_convergence_and_round_trip(lat_deg, east_of_meridian_deg):
    lat, lon = np.array([lat_deg]), np.array([9 + east_of_meridian_deg])
    on_a_sphere = np.arctan(np.tan(np.radians(east_of_meridian_deg)) * np.sin(np.radians(lat_deg)))
    north_deg = geodesy.north_yaw_deg(lat, lon, "EPSG:32632")
    assert north_deg == pytest.approx(90 + np.degrees(on_a_sphere), abs=1e-3)
    back = geodesy.unproject(geodesy.project(lat, lon, "EPSG:32632"), "EPSG:32632")
    np.testing.assert_allclose(back, [lat, lon], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["EPSG:4326", "EPSG:2272", "nowhere"])
def test_degrees_feet_and_unknown_projections_are_refused(name):
    with pytest.raises(UserError, match=name):
        geodesy.metric_crs(name)
