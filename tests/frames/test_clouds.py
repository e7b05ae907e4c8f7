import gzip
import io
import struct
import sys
from contextlib import suppress

import laspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError, as_points, load_reading

POINTS = np.array([[1.5, -2, 3, 0.2], [4, 5.25, -6, 1]], dtype=np.float32)
TEXT_ROWS = b"1.5  -2 3 51\r\n4\t5.25 -6 255\r\n"


def pcd(encoding, body, count=2):
    fields = "FIELDS x y z intensity\nSIZE 4 4 4 1\nTYPE F F F U\nCOUNT 1 1 1 1"
    return f"# .PCD\n{fields}\nWIDTH 0\nHEIGHT 0\nPOINTS {count}\nDATA {encoding}\n".encode() + body


def ply(encoding, body):
    vertex = "".join(f"property float {axis}\n" for axis in "xyz") + "property uchar intensity\n"
    face = "element face 1\nproperty list uchar int vertex_indices\n"
    return (
        f"ply\nformat {encoding} 1.0\nelement vertex 2\n{vertex}{face}end_header\n".encode() + body
    )


def packed(byte_order):
    return struct.pack(f"{byte_order}fffBfffB", 1.5, -2, 3, 51, 4, 5.25, -6, 255)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def las(compress):
    cloud = laspy.create()
    cloud.x, cloud.y, cloud.z = POINTS.T[:3].astype(float)
    cloud.intensity = [13107, 65535]
    cloud.write(file := io.BytesIO(), do_compress=compress)
    return file.getvalue()


# An LZF stream of one run of 26 literal bytes, which hold the points field by field.
COMPRESSED = struct.pack("<IIB6f2B", 27, 26, 25, 1.5, 4, -2, 5.25, 3, -6, 51, 255)
FILES = {
    "ascii.pcd": pcd("ascii", TEXT_ROWS),
    "binary.PCD": pcd("binary", packed("<")),
    "compressed.pcd": pcd("binary_compressed", COMPRESSED),
    "ascii.ply": ply("ascii", TEXT_ROWS + b"3 0 1 1\n"),
    "little.ply": ply("binary_little_endian", packed("<")),
    "big.ply": ply("binary_big_endian", packed(">")),
    "kitti.bin": POINTS.tobytes(),
    "kitti.bin.gz": gzip.compress(POINTS.tobytes(), mtime=0),
    "fortran.npy": npy(np.asfortranarray(POINTS, dtype=float)),
    "cloud.las": las(compress=False),
    "cloud.laz": las(compress=True),
}


@pytest.fixture
def load(tmp_path):
    def save_and_load(name, content, **cells):
        (tmp_path / name).write_bytes(content)
        return load_reading({"lidar": tmp_path / name, **cells}, "lidar")

    return save_and_load


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_points(load, name):
    np.testing.assert_allclose(load(name, FILES[name]), POINTS, rtol=1e-6, strict=True)


@pytest.mark.parametrize("name", FILES)
@given(st.data())
def test_damage_gives_points_or_a_named_error(load, name, data):
    content = bytearray(FILES[name])
    position = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()) or name.startswith("cloud"):
        del content[position:]
    else:
        content[position] = data.draw(st.integers(0, 255))
    with suppress(UnreadableFrameError):
        assert np.isfinite(load(name, content)).all()


def test_pcd_padding_and_repeated_fields(load):
    header = (
        b"FIELDS x _ y z _\nSIZE 4 1 4 8 1\nTYPE F U F F U\nCOUNT 1 4 1 1 2\nWIDTH 1\nHEIGHT 1\n"
    )
    content = header + b"DATA binary\n" + struct.pack("<f4xfd2x", 1, 2, 3)
    assert load("a.pcd", content).tolist() == [[1, 2, 3, 0]]


def test_the_row_can_name_format_and_intensity_range(load):
    points = load("a.dat", POINTS.tobytes(), lidar_format="KITTI", intensity_max=2.0)
    assert points[:, 3] == pytest.approx([0.1, 0.5])


def test_bev_up_is_forward_and_left_is_plus_y(tmp_path):
    pixels = np.zeros((5, 4), dtype=np.uint8)
    pixels[0, 1], pixels[2, 3] = 255, 51
    Image.fromarray(pixels).save(tmp_path / "a.png")
    points = load_reading({"lidar": tmp_path / "a.png", "bev_m_per_px": 0.4}, "lidar")
    np.testing.assert_allclose(points, [[0.8, 0.2, 0, 1], [0, -0.6, 0, 0.2]], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pcd", pcd("binary", b"", 10**10), "above the limit"),
        ("a.pcd", pcd("binary", packed("<"), 3), "2 of 3 points"),
        ("a.pcd", pcd("binary_compressed", COMPRESSED, 3), "does not match its header"),
        ("a.pcd", pcd("ascii", b"", 0), "no valid points"),
        ("a.pcd", pcd("ascii", b"nan nan nan 0\n", 1), "no valid points"),
        ("a.bin", b"", "no valid points"),
        ("a.bin", bytes(20), "cut short"),
        ("a.bin", (POINTS * 1e6).tobytes(), "sensor's frame"),
        ("a.npy", npy(np.array([{}])), "pickled"),
        ("a.npy", npy(POINTS).replace(b"}", b" "), "(?i:header)"),
        ("a.png", b"", "bev_m_per_px"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named_with_the_cause(load, name, content, cause):
    with pytest.raises(UnreadableFrameError, match=f"{name}: .*{cause}"):
        load(name, content)


def test_a_missing_extra_is_not_blamed_on_the_frame(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(UserError, match=r"\[las\]") as refusal:
        load("a.las", FILES["cloud.las"])
    assert not isinstance(refusal.value, UnreadableFrameError)


def test_arrays_lose_invalid_points_and_are_left_unchanged():
    given_points = np.array([[1, 2, 3, 51, 9], [np.nan, 0, 0, 999, 9], [4, 5, 6, np.nan, 9]])
    np.testing.assert_allclose(as_points(given_points), [[1, 2, 3, 0.2], [4, 5, 6, 0]])
    assert given_points[0, 3] == 51
    assert as_points([[1, 2, 3]]).tolist() == [[1, 2, 3, 0]]
    assert as_points(np.empty((0, 3))).shape == (0, 4)


@pytest.mark.parametrize(("kind", "full_scale"), [("u1", 255), ("u2", 65535), ("f4", 1)])
def test_a_dark_sweep_keeps_the_scale_of_its_type(kind, full_scale):
    cloud = np.ones(1, dtype=[("x", "f4"), ("y", "f4"), ("z", "f4"), ("intensity", kind)])
    assert as_points(cloud)[0, 3] == pytest.approx(1 / full_scale)


@pytest.mark.parametrize("shape", [(12,), (5, 2), (3, 1000)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(UserError, match="shape"):
        as_points(np.zeros(shape))


def test_real_sweeps(real_data):
    def sweep(name):
        return load_reading({"lidar": real_data / name}, "lidar")

    kitti = "formats/kitti/velodyne/000094.bin"
    np.testing.assert_array_equal(sweep(kitti).ravel(), np.fromfile(real_data / kitti, "<f4"))
    assert sweep("formats/pit30m/03.pcd").shape == (79_701, 4)
    assert not sweep("nclt_scans/scans/0.pcd")[:, 3].any()
    with pytest.raises(UnreadableFrameError, match="lidar_format"):
        sweep("formats/nclt/2012-01-15/velodyne_sync/1326652795280148.bin")


def test_a_cloud_in_world_coordinates_is_moved_before_it_is_narrowed(tmp_path):
    world = [[585_000.001, 4_477_002.002, 301.0], [0, 0, 0], [584_997.0, 4_477_000.0, 300.0]]
    np.save(tmp_path / "a.npy", world)
    # The sensor stands at (585000, 4477000, 300) and faces north.
    shift = {"cloud_x": -4_477_000.0, "cloud_y": 585_000.0, "cloud_z": -300.0}
    turn = {"cloud_qx": 0.0, "cloud_qy": 0.0, "cloud_qz": -(0.5**0.5), "cloud_qw": 0.5**0.5}
    points = load_reading({"lidar": str(tmp_path / "a.npy"), **shift, **turn}, "lidar")
    np.testing.assert_allclose(points[:, :3], [[2.002, -0.001, 1], [0, 3, 0]], atol=1e-6)


def test_a_cloud_may_be_turned_alone_but_not_by_half_a_quaternion(tmp_path):
    np.save(tmp_path / "a.npy", [[1.0, 2, 3]])
    frame = {"lidar": str(tmp_path / "a.npy"), "cloud_qx": 1.0, "cloud_qy": 0.0}
    with pytest.raises(UnreadableFrameError, match="unit length"):
        load_reading(frame, "lidar")
    points = load_reading(frame | {"cloud_qz": 0.0, "cloud_qw": 0.0}, "lidar")
    assert points.tolist() == [[1, -2, -3, 0]]
