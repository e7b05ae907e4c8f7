import numpy as np
import pyarrow.csv
import pytest
from PIL import Image
from scipy.spatial import KDTree

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.simulation.recording import generate_city

TINY = {"trips_per_split": (3, 1, 1), "route_length_m": 8}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return generate_city(tmp_path_factory.mktemp("city"), **TINY).parent


@pytest.fixture(scope="module")
def frames(folder):
    return FrameTable(pyarrow.csv.read_csv(folder / "frames.csv"))


def read_sweep(folder, frames, index):
    return np.fromfile(folder / frames.row(index)["lidar"], np.float32).reshape(-1, 4)


def test_the_table_names_readable_files(folder, frames):
    assert [frames.where("split", name).sum() for name in ("train", "val", "test")] == [24, 4, 4]
    assert (np.diff(frames.numbers("timestamp")[:, 0]) > 0).all()
    for index in range(len(frames)):
        with Image.open(folder / frames.row(index)["image"]) as image:
            assert image.size == (160, 96)
        sweep = read_sweep(folder, frames, index)
        assert np.isfinite(sweep).all()
        assert 0 <= sweep[:, 3].min() < sweep[:, 3].max() <= 1


def test_every_frame_has_a_map_frame_of_another_trip_within_a_metre(frames):
    distances_m = np.linalg.norm(frames.xy[:, None] - frames.xy, axis=-1)
    eligible = (frames.trip_ids[:, None] != frames.trip_ids) & frames.where("split", "train")
    assert (eligible & (distances_m < 1)).any(axis=1).all()
    assert (eligible & (distances_m > 2) & (distances_m < 4)).any(axis=1).all()


def test_the_tables_poses_bring_sweeps_of_different_trips_together(folder, frames):
    clouds = []
    for index in (0, 15):
        T_world_lidar = frames.sensor_poses("lidar")[index]
        points = read_sweep(folder, frames, index)[:, :3]
        clouds.append(points[points[:, 2] > 1] @ T_world_lidar[:3, :3].T + T_world_lidar[:3, 3])
    assert np.median(KDTree(clouds[0]).query(clouds[1])[0]) < 0.25


def test_the_seed_decides_every_byte(folder, tmp_path):
    def contents(root):
        return {path.relative_to(root): path.read_bytes() for path in root.rglob("*.*")}

    assert contents(generate_city(tmp_path / "same", **TINY).parent) == contents(folder)
    other = contents(generate_city(tmp_path / "other", seed=1, **TINY).parent)
    assert not other.items() & contents(folder).items()


@pytest.mark.parametrize(
    "setting", [{"spacing_m": 0}, {"trips_per_split": (0, 0, 0)}, {"seed": -1}]
)
def test_a_bad_setting_is_named_before_anything_is_written(tmp_path, setting):
    with pytest.raises(UserError, match=next(iter(setting))):
        generate_city(tmp_path, **setting)
    assert not list(tmp_path.iterdir())
