import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.ground import find_ground, remove_ground


def street(height_m):
    rng = np.random.default_rng(1)
    ground = rng.uniform([-20, -20, -0.03], [20, 20, 0.03], (3000, 3))
    wall = rng.uniform([-20, 8, 0.8], [20, 8.1, 6], (2000, 3))
    return np.vstack([ground, wall]) - [0, 0, height_m]


@given(st.floats(0, 3), st.floats(-12, 12), st.floats(-12, 12))
def test_only_the_wall_is_left_at_any_height_and_tilt(height_m, roll_deg, pitch_deg):
    points = Rotation.from_euler("xy", [roll_deg, pitch_deg], degrees=True).apply(street(height_m))
    np.testing.assert_array_equal(remove_ground(points), points[3000:])


def test_walls_alone_and_flat_scans_have_no_ground():
    assert find_ground(street(2)[3000:]) is None
    flat = street(0) * [1, 1, 0]
    assert len(remove_ground(flat)) == len(flat)
