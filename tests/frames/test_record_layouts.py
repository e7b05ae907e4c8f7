import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.sensors.record_layouts import fitting_layout, makes_sense


def sweep(seed, height_m=1.7, wall_m=20.0, columns=210):
    """x, y, z, intensity, ring and time of 16 beams that fire up and down in turn."""
    rng = np.random.default_rng(seed)
    elevation = np.radians(np.column_stack([np.arange(-15, 0, 2), np.arange(1, 16, 2)]).ravel())
    azimuth, elevation = np.meshgrid(np.linspace(0, 6.28, columns), elevation, indexing="ij")
    to_ground = np.where(elevation < 0, height_m / -np.sin(elevation), np.inf)
    reach = np.minimum(to_ground, wall_m * (1.3 + np.sin(3 * azimuth + seed)))
    reach = reach + rng.normal(0, 0.02, reach.shape)
    flat = reach * np.cos(elevation)
    fields = [flat * np.cos(azimuth), flat * np.sin(azimuth), reach * np.sin(elevation)]
    fields += [rng.integers(0, 200, reach.shape), np.indices(reach.shape)[1], azimuth / 62.8]
    return np.stack(fields, axis=-1).reshape(-1, 6).astype("f4")


@given(st.integers(0, 999), st.floats(0.3, 3), st.floats(3, 60), st.booleans())
def test_only_the_true_width_makes_sense(seed, height_m, wall_m, shuffled):
    points = sweep(seed, height_m, wall_m)
    points = np.random.default_rng(seed).permutation(points) if shuffled else points
    assert makes_sense(points[:, :4].tobytes(), "kitti")
    for width, name in ((3, "xyz"), (5, "nuscenes"), (6, "boreas")):
        content = points[:, :width].tobytes()
        assert not makes_sense(content, "kitti")
        assert fitting_layout(content) == name


def padded(points):
    """As PCL keeps a point in memory."""
    return np.column_stack(
        [np.insert(points[:, :4], 3, 1, axis=1), np.zeros((len(points), 3), "f4")]
    )


@pytest.mark.parametrize(
    ("layout", "pack"),
    [
        ("nuscenes", lambda points: points[:, :5].tobytes()),
        ("pointnetvlad", lambda points: (points[:, :3] * np.float64(1 + 1e-12)).tobytes()),
        ("x y z _ _ _ _ _", lambda points: padded(points).tobytes()),
        (
            "helipr_ouster",
            lambda points: b"".join(struct.pack("<4fI3H", *p[:4], 5, 6, 7, 8) for p in points),
        ),
    ],
)
def test_a_scrambled_file_is_refused_with_the_layout_that_fits(tmp_path, layout, pack):
    points, frame = sweep(0), {"lidar": tmp_path / "a.bin"}
    frame["lidar"].write_bytes(pack(points))
    with pytest.raises(UnreadableFrameError, match=f"lidar_format.*`{layout}` fits"):
        load_reading(frame, "lidar")
    loaded = load_reading(frame | {"lidar_format": layout}, "lidar")
    assert np.array_equal(loaded[:, :3], points[:, :3])


def test_a_stated_layout_is_doubted_once_but_used(tmp_path, caplog):
    (tmp_path / "a.bin").write_bytes(sweep(0)[:, :4].tobytes())
    for _ in range(2):
        load_reading({"lidar": tmp_path / "a.bin", "lidar_format": "nuscenes"}, "lidar")
    assert caplog.text.count("make no sense as `nuscenes`") == 1
    assert "`kitti` fits" in caplog.text


def test_fields_may_have_any_order_and_type(tmp_path):
    (tmp_path / "a.dat").write_bytes(struct.pack("<HBdhf", 9, 51, 1.5, -2, 3))
    frame = {"lidar": tmp_path / "a.dat", "lidar_format": "_:u2, intensity:uint8, x:f8, y:i2, z"}
    np.testing.assert_allclose(load_reading(frame, "lidar"), [[1.5, -2, 3, 0.2]])


@pytest.mark.parametrize("mark", [0, np.nan, np.inf])
def test_marks_for_no_return_are_no_nonsense(mark):
    points = sweep(0)[:, :4]
    points[1::2, :3] = mark
    assert makes_sense(points.tobytes(), "kitti")


def test_real_sweeps_make_sense(real_data):
    for file in sorted((real_data / "formats/kitti/velodyne").iterdir()):
        assert makes_sense(file.read_bytes(), "kitti")
        assert fitting_layout(np.fromfile(file, "f4").reshape(-1, 4)[:, :3].tobytes()) == "xyz"
