from dataclasses import replace

import cv2
import numpy as np
import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, make_pose, rotation_from_yaw
from pit30m_retrieval.simulation.camera import Camera
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.conditions import WEATHERS, Conditions
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.world import World

CITY = City()
EMPTY = Conditions(traffic=0)


def pose(x=25.0, y=-1.65, yaw_rad=0.3):
    return make_pose(rotation_from_yaw(yaw_rad), (x, y, 1.9))


def view(conditions=EMPTY, time_s=0.0, **place):
    return World(CITY, conditions).view(pose(**place), time_s)


def test_lidar_points_project_onto_pixels_of_the_same_range():
    camera, moment = Camera(320, 192), view(Conditions())
    points = Lidar().render(moment).points[:, :3] @ R_LIDAR_CAMERA
    points = points[points[:, 2] > 1]
    fx, fy, cx, cy = camera.intrinsics
    u, v = np.rint(points[:, :2] / points[:, 2:] * (fx, fy) + (cx, cy)).astype(int).T
    inside = (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)
    ratios = camera.render(moment).range_m[v[inside], u[inside]]
    ratios /= np.linalg.norm(points[inside], axis=1)
    assert inside.sum() > 1000
    assert np.mean(np.abs(ratios - 1) < 0.03) > 0.9


def test_the_road_lies_a_sensor_height_below():
    x, y, z, _ = Lidar().render(view(yaw_rad=0.0)).points.T
    heights_m = z[(np.abs(x) < 10) & (np.abs(y) < 2)]
    assert np.mean(np.abs(heights_m + 1.9) < 0.03) > 0.99  # the rest are echoes from the air


def test_sift_matches_obey_the_true_geometry():
    camera, sift = Camera(320, 192), cv2.SIFT_create()
    first = camera.render(view(yaw_rad=0.0))
    second = camera.render(view(replace(EMPTY, seed=1), x=26.0, yaw_rad=0.0))
    keys_a, features_a = sift.detectAndCompute(first.image, None)
    keys_b, features_b = sift.detectAndCompute(second.image, None)
    pairs = cv2.BFMatcher().knnMatch(features_a, features_b, k=2)
    matches = [best for best, rival in pairs if best.distance < 0.75 * rival.distance]
    pixels_a = np.array([keys_a[match.queryIdx].pt for match in matches])
    pixels_b = np.array([keys_b[match.trainIdx].pt for match in matches])

    focal_px, _, *centre = camera.intrinsics
    u, v = np.rint(pixels_a).astype(int).T
    offsets = pixels_a - centre
    depths_m = first.range_m[v, u] / np.hypot(1, np.linalg.norm(offsets, axis=1) / focal_px)
    expected = centre + offsets / (1 - 1 / depths_m[:, None])  # after one metre straight ahead
    assert (np.linalg.norm(expected - pixels_b, axis=1) < 1.5).sum() > max(40, 0.6 * len(matches))


def test_weather_reaches_both_sensors():
    views = {name: view(replace(EMPTY, weather=weather)) for name, weather in WEATHERS.items()}
    sweeps = {name: Lidar().render(moment).points for name, moment in views.items()}
    far = {
        name: (np.linalg.norm(sweep[:, :3], axis=1) > 50).sum() for name, sweep in sweeps.items()
    }
    assert far["fog"] < 0.7 * far["clear"]
    assert len(sweeps["rain"]) < 0.9 * len(sweeps["clear"])
    assert sweeps["snow"][:, 3].mean() > sweeps["clear"][:, 3].mean()
    assert Camera().render(views["fog"]).image.min() > Camera().render(views["clear"]).image.min()


def test_less_light_brings_noise_and_then_darkness_to_the_camera_alone():
    views = [view(replace(EMPTY, light=0.5**halvings)) for halvings in (0, 4, 10)]
    bright, dim, dark = (Camera().render(moment).image.astype(float) for moment in views)
    assert dim.mean() == pytest.approx(bright.mean(), rel=0.02)
    assert (dim - bright).std() > 2
    assert dark.mean() < 0.2 * bright.mean()
    np.testing.assert_array_equal(Lidar().render(views[0]).points, Lidar().render(views[2]).points)


def test_only_traffic_counts_as_occlusion():
    for sensor in Camera(), Lidar():
        assert sensor.render(view()).occlusion_pct == 0
        assert sensor.render(view(Conditions(traffic=1))).occlusion_pct > 5


def test_traffic_moves_but_never_through_the_sensors():
    world, camera = World(CITY, Conditions(traffic=1)), Camera(32, 24)
    photographs = [camera.render(world.view(pose(), time_s)) for time_s in np.arange(0, 15, 0.2)]
    assert len({photograph.occlusion_pct for photograph in photographs}) > 5
    assert min(photograph.range_m.min() for photograph in photographs) > 1.5


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Conditions.draw("hail"),
        lambda: Conditions(light=0),
        lambda: Conditions(traffic=2),
        lambda: Camera(horizontal_fov_deg=180),
        lambda: Lidar(beams=0),
        lambda: City(blocks=(0, 1)),
    ],
)
def test_impossible_settings_are_refused(mistake):
    with pytest.raises(UserError):
        mistake()
