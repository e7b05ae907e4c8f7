"""Every import that the docs of release 0.1.0 show, used as they show it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from pit30m_retrieval import Database, Localizer, Tracker, UserError, fuse
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import make_table, read_table, write_table
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.localization.refinement.scans.registration import register
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.settings import Settings
from pit30m_retrieval.simulation.camera import Camera
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.conditions import Conditions
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.recording import generate_city
from pit30m_retrieval.simulation.world import SENSOR_HEIGHT_M, World
from pit30m_retrieval.training.loss import Loss, Tuples
from tests.localization import lidar_scenes


def test_a_database_from_arrays(tmp_path):
    Database.from_arrays(tmp_path, np.eye(3), [[0, 0], [10, 0], [100, 0]])
    database = Database.open(tmp_path)
    hits = database.search([0, 0.5, 1], k=1, near=[0, 0], radius_m=20)
    assert database.frames_at(hits.indices[:, 0]).xy.tolist() == [[10, 0]]
    with pytest.raises(UserError, match="2 dimensions"):
        database.search([0, 1])


def test_a_database_from_a_writer(tmp_path):
    frames = make_table({"x": [1, 2, 3], "y": [0, 0, 0]}, "my drive")
    with DatabaseWriter(tmp_path, frames, encoder={"fingerprint": "my-model-3"}) as writer:
        writer.add(np.eye(2), skip=[False, True, False])
        writer.attach("notes.txt").write_text("dry")
        database = writer.finish()
    assert type(database) is Database
    assert database.xy.tolist() == [[1, 0], [3, 0]]
    assert database.attachment("notes.txt").read_text() == "dry"


def test_a_table_and_its_readings(tmp_path):
    points = np.float32([[1, 2, 3, 0.5], [4, 5, 6, 0.25]])
    np.save(tmp_path / "0.npy", points)
    columns = {"lidar": ["0.npy"], "lat": [40.44], "lon": [-79.99]}
    frames = make_table(columns, "my drive", root=str(tmp_path))
    write_table(frames, tmp_path / "map.parquet")
    again = read_table(tmp_path / "map.parquet", crs=frames.crs)
    assert again.crs == "EPSG:32617"  # Pittsburgh's UTM zone
    np.testing.assert_array_equal(load_reading(again.row(0), "lidar"), points)


def test_an_encoder_of_ones_own():
    class EncoderSettings(Settings):
        bins: int = 64

        def __call__(self, points):
            ranges_m = np.linalg.norm(points[:, :2], axis=1)
            return torch.from_numpy(np.histogram(ranges_m, self.bins, (0, 80))[0]).float()

    class RangeHistogram(Encoder):
        sensor = "lidar"

        def __init__(self, settings):
            super().__init__()
            self.preprocess = settings

        def forward(self, histograms):
            return torch.nn.functional.normalize(histograms.sqrt(), dim=1)

    encoder = RangeHistogram(EncoderSettings(bins=2))
    points = np.repeat([[10.0, 0, 0], [0, 50, 0]], [9, 16], axis=0)
    np.testing.assert_allclose(encoder.describe(encoder.preprocess(points)[None]), [[0.6, 0.8]])


def test_a_loss_of_ones_own():
    class Pull(Loss):
        weight: float = 1

        def __call__(self, tuples):
            return self.weight * tuples.positive_distance("plain", "closest")[:, 0]

    anchor_and_positive, pairs = torch.tensor([[[0.0, 0], [3, 4]]]), ~torch.eye(2, dtype=torch.bool)
    tuples = Tuples(anchor_and_positive, 1, 0, pairs, torch.zeros_like(pairs))
    assert Pull(weight=2)(tuples).tolist() == [10]


def test_registering_two_scans():
    street, source, target = lidar_scenes.street(0), (1, 0.5, 20), (0, 0, 0)
    T_source, T_target = lidar_scenes.pose(*source), lidar_scenes.pose(*target)
    found = register(*(Scan.of(lidar_scenes.sweep(street, T)) for T in (T_source, T_target)))
    metres, degrees = lidar_scenes.error(T_target @ found.T_target_source, T_source)
    assert metres < 0.05 and degrees < 0.5
    assert 0.5 < found.fit <= 1 and 0.5 < found.confidence <= 1


@pytest.mark.slow
def test_rendering_a_view_of_the_synthetic_city():
    city = City(seed=0)
    world = World(city, replace(Conditions.draw("rain", seed=3), light=1 / 32))
    x, y = city.route.position(40.0)
    T_city_lidar = make_pose(rotation_from_yaw(city.route.yaw_rad(40.0)), (x, y, SENSOR_HEIGHT_M))
    view = world.view(T_city_lidar, time_s=5.0)
    image, range_m, _ = Camera(32, 24).render(view)
    points, _ = Lidar().render(view)
    assert (image.shape, range_m.shape) == ((24, 32, 3), (24, 32))
    road_m = np.percentile(points[:, 2], 10)
    assert road_m == pytest.approx(-SENSOR_HEIGHT_M, abs=0.1)


@pytest.mark.slow
def test_localizing_fusing_and_tracking_in_a_synthetic_city(run_cli, tmp_path):
    sizes = {"route_length_m": 30, "image_size": (32, 24), "lidar_size": (16, 180)}
    table = generate_city(tmp_path / "city", seed=0, trips_per_split=(1, 1, 1), **sizes)
    path = tmp_path / "map"
    result = run_cli("export", "model=spectral", f"data.path={table}", f"output_dir={path}")
    assert result.code == 0, result.err
    frame = Database.open(path).frames.row(5)
    estimate = Localizer.open(path).localize(points=load_reading(frame, "lidar"))
    tracked = Tracker().update(fuse(None, estimate))
    assert (tracked.x, tracked.y) == pytest.approx((frame["x"], frame["y"]), abs=0.05)
