import lz4.frame
import numpy as np
import pytest

from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.storage import limits
from tests.datasets.readers.pit30m.made_up_logs import npz, sweep, sweep_file

XYZ, INTENSITY = sweep(0)


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "0.npz.lz4").write_bytes(content)
        return load_reading({"lidar": tmp_path / "0.npz.lz4", "lidar_format": "pit30m"}, "lidar")

    return load


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_a_dark_sweep_stays_dark(load, dtype):
    points = load(sweep_file(XYZ, np.ones(len(XYZ), dtype)))
    assert np.array_equal(points[:, :3], XYZ)
    np.testing.assert_allclose(points[:, 3], 1 / 255)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (sweep_file(XYZ, INTENSITY)[:-50], "cut short"),
        (lz4.frame.compress(b"text"), "no whole `.npz`"),
        (npz(points=XYZ), "holds no `points_H_sensor`, only points"),
        (sweep_file(XYZ, INTENSITY[1:]), "are no sweep"),
        (sweep_file(XYZ.astype(object), INTENSITY), "pickled"),
        (sweep_file(XYZ[:0], INTENSITY[:0]), "no valid points"),
        (lz4.frame.compress(bytes(10**6)), "limit of 100,000"),
        (sweep_file(np.zeros((10**4, 3)), np.zeros(10**4)), "limit of 100,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_sweeps(load, monkeypatch, content, message):
    monkeypatch.setattr(limits, "MAX_FRAME_BYTES", 100_000)
    with pytest.raises(UnreadableFrameError, match=message):
        load(content)


def test_a_real_sweep_has_its_ground_below_the_mounting(load, real_data):
    xyz = load_reading({"lidar": real_data / "formats/pit30m/03.pcd"}, "lidar")[:, :3]
    points = load(sweep_file(xyz, np.zeros(len(xyz), "u1")))
    near = points[np.hypot(points[:, 0], points[:, 1]) < 8]
    assert len(points) == 79_701 and np.percentile(near[:, 2], 20) == pytest.approx(-1.92, abs=0.3)
