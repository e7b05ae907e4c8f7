import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from pit30m_retrieval.datamodules.stream import FrameDataset, FrameRequest
from pit30m_retrieval.datamodules.views.photographs import image_view
from pit30m_retrieval.datamodules.views.queries import write_views
from pit30m_retrieval.datamodules.views.source import ViewSettings, ViewSource
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.geometry.poses import rotation_from_yaw
from pit30m_retrieval.models.encoder import new_encoder

ORIGIN = np.array([585_000.0, 4_477_000.0, 0.0])
ONLY_VIEWS = ViewSettings(plain_share=0)


@pytest.fixture(scope="module")
def world():
    return np.random.default_rng(0).uniform([-30, -30, -2], [40, 30, 6], (3000, 3))


@pytest.fixture(scope="module")
def narrow(world, tmp_path_factory):
    """Ten scans of 120 degrees, a metre apart, that face all ways."""
    folder, yaw_deg = tmp_path_factory.mktemp("scans"), 108.0 * np.arange(10) % 360 - 180
    for x, yaw in enumerate(np.radians(yaw_deg)):
        points = (world - [x, 0, 0]) @ rotation_from_yaw(yaw)
        np.save(folder / f"{x}.npy", points[np.abs(np.arctan2(points[:, 1], points[:, 0])) < 1.05])
    files = [f"{x}.npy" for x in range(10)]
    place = {"x": ORIGIN[0] + np.arange(10), "y": [ORIGIN[1]] * 10, "yaw_deg": yaw_deg}
    return make_table({"lidar": files, **place}, "scans", folder)


def in_world(points, T_world_sensor):
    return points[:, :3] @ T_world_sensor[:3, :3].T + T_world_sensor[:3, 3] - ORIGIN


@given(st.integers(0, 2**32), st.integers(0, 9))
def test_a_views_points_lie_on_the_world_at_its_pose(world, narrow, seed, row):
    view = ViewSource(narrow, "lidar", ONLY_VIEWS).draw(row, np.random.default_rng(seed))
    assert KDTree(world).query(in_world(view.reading, view.T_world_sensor))[0].max() < 1e-3


def test_the_scale_comes_from_the_data_and_neighbours_fill_in(narrow):
    source, rng = ViewSource(narrow, "lidar", ONLY_VIEWS), np.random.default_rng(0)
    assert source.scale.spacing_m == 1
    assert source.scale.field_of_view_deg == pytest.approx(120, abs=2)
    own = KDTree(in_world(source.plain(4).reading, source.plain(4).T_world_sensor))
    views = [source.draw(4, rng) for _ in range(60)]
    unseen = [own.query(in_world(one.reading, one.T_world_sensor))[0].min() > 0.01 for one in views]
    moved_m = [np.linalg.norm(one.T_world_sensor[:3, 3] - ORIGIN - [4, 0, 0]) for one in views]
    assert any(unseen) and 0.5 < np.median(moved_m) / source.step_m < 4


def test_without_a_heading_the_label_stays(narrow):
    columns = {name: narrow.columns[name] for name in ("lidar", "x", "y")}
    source = ViewSource(make_table(columns, "scans"), "lidar", ONLY_VIEWS)
    view = source.draw(3, np.random.default_rng(0))
    assert view.T_world_sensor[:2, 3].tolist() == narrow.xy[3].tolist()


def test_a_batch_carries_the_moved_positions(narrow):
    source, encoder = (
        ViewSource(narrow, "lidar", ONLY_VIEWS),
        new_encoder({"encoder": "polar_net"}, 0),
    )
    request = FrameRequest(np.array([2, 2]), np.array([[-1, -1], [0, 7]]))
    batch, view = (
        FrameDataset(narrow, encoder, source)[request],
        source.draw(2, np.random.default_rng(7)),
    )
    assert batch.is_plain.tolist() == [True, False]
    assert batch.positions.tolist() == [[*narrow.xy[2], 0], view.T_world_sensor[:3, 3].tolist()]
    assert batch.inputs[1].equal(encoder.preprocess(view.reading))


def test_written_views_are_queries_with_their_true_poses(world, narrow, tmp_path):
    queries = write_views(ViewSource(narrow, "lidar", ONLY_VIEWS), np.array([1, 1, 8]), tmp_path)
    assert len(np.unique(queries.xy, axis=0)) == 3
    for row, pose in enumerate(queries.sensor_poses("lidar")):
        points = in_world(load_reading(queries.row(row), "lidar"), pose)
        assert KDTree(world).query(points)[0].max() < 1e-3


@pytest.mark.parametrize("shape", [(1, 1, 3), (32, 64, 3)])
def test_image_views_follow_their_seed(shape):
    image = np.random.default_rng(0).integers(0, 256, shape, dtype=np.uint8)
    for seed in range(20):
        view = image_view(image, np.random.default_rng(seed))
        assert view.dtype == np.uint8
        assert np.all(np.multiply(shape, 0.4) <= view.shape)
        assert np.all(np.less_equal(view.shape, shape))
        assert np.array_equal(view, image_view(image, np.random.default_rng(seed)))
