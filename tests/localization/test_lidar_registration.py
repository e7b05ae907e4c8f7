"""Registering two scans, against scenes whose poses are known."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.geometry.voxels import first_in_each_voxel, thin
from pit30m_retrieval.localization.refinement.scans.pairs.matching import Matcher
from pit30m_retrieval.localization.refinement.scans.registration import register
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from tests.localization import lidar_scenes as scenes
from tests.localization.lidar_scenes import error, pose, sweep

STREET = scenes.street(seed=0)
HOME = pose(0, 0)


def relative(T_world_target, T_world_source):
    return np.linalg.inv(T_world_target) @ T_world_source


@pytest.fixture(scope="module")
def home():
    return Scan.of(sweep(STREET, HOME))


@settings(max_examples=12)
@given(
    st.floats(-9, 9), st.floats(-2, 2), st.floats(-180, 180), st.floats(-12, 12), st.floats(-12, 12)
)
def test_any_yaw_offset_and_tilt_is_found(home, x, y, yaw, pitch, roll):
    T = pose(x, y, yaw, pitch, roll, z=2.1)
    found = register(Scan.of(sweep(STREET, T, seed=1)), home)
    metres, degrees = error(found.T_target_source, relative(HOME, T))
    assert metres < 0.1
    assert degrees < 0.5


@pytest.mark.parametrize(
    "sensor",
    [
        {"beams": 6, "fan_deg": (-8, 8)},
        {"range_m": 18},
        {"beams": 32, "azimuths": 900, "range_m": 200},
    ],
    ids=["few beams", "short range", "long range"],
)
@pytest.mark.parametrize("same_in_map", [True, False])
def test_other_sensors_pass_the_opposite_way(home, sensor, same_in_map):
    T = pose(2.5, -1, 175)
    target = Scan.of(sweep(STREET, HOME, **sensor)) if same_in_map else home
    found = register(Scan.of(sweep(STREET, T, seed=1, **sensor)), target)
    metres, degrees = error(found.T_target_source, relative(HOME, T))
    assert metres < 0.1
    assert degrees < 0.5
    assert found.confidence > 0.5


def test_lengths_scale_down_to_a_room():
    T = pose(3, 1, 120)
    source, target = (Scan.of(sweep(STREET, at) / 8) for at in (T, HOME))
    found = register(source, target)
    assert found.T_target_source[:3, 3] == pytest.approx([3 / 8, 1 / 8, 0], abs=0.015)
    assert found.confidence > 0.5


@pytest.mark.parametrize("kind", ["bev", "planar scanner", "bev to 3d"])
def test_flat_scans_are_registered_in_the_plane(home, kind):
    def flat(T):
        if kind == "planar scanner":
            return Scan.of(sweep(STREET, T, beams=1, fan_deg=(0, 0), azimuths=1080, range_m=30))
        return Scan.of(scenes.flattened(sweep(STREET, T, azimuths=720)))

    T = pose(3.1, -0.9, -140)
    found = register(flat(T), home if kind == "bev to 3d" else flat(HOME))
    metres, degrees = error(found.T_target_source, relative(HOME, T))
    assert metres < 0.15
    assert degrees < 0.5
    assert found.confidence > 0.5


def test_scans_without_ground_are_registered():
    T = pose(4, 1, 60)
    source, target = (Scan.of(sweep(STREET[1:], at, fan_deg=(-5, 20))) for at in (T, HOME))
    assert error(register(source, target).T_target_source, relative(HOME, T))[0] < 0.15


def test_missing_returns_at_the_origin_change_nothing(home):
    T = pose(3, 0, 20)
    points = sweep(STREET, T)
    found = register(Scan.of(np.vstack([points, np.zeros((4 * len(points), 4), np.float32)])), home)
    assert error(found.T_target_source, relative(HOME, T))[0] < 0.05


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_another_street_has_no_confidence(home, seed):
    assert register(Scan.of(sweep(scenes.street(seed), HOME)), home).confidence < 0.3


# Walls of unequal height leave sliding as the only doubt: a half turn does not fit.
UNEVEN = [*scenes.corridor(8, 1.5), scenes.box(0, 4.5, scenes.FAR, 1, 9)]
SLIDING = {
    "corridor": lambda T, seed: sweep(scenes.corridor(3, 3, roofed=True), T, seed),
    "uneven walls": lambda T, seed: sweep(UNEVEN, T, seed),
    "coarse rays": lambda T, seed: sweep(UNEVEN, T, seed, beams=16, azimuths=180),
    "bev": lambda T, seed: scenes.flattened(sweep(UNEVEN, T, seed)),
    "tunnel": scenes.tunnel,
    "hedges": scenes.hedges,
}


@pytest.mark.parametrize("scene", SLIDING)
@pytest.mark.parametrize("T", [pose(3, 0), pose(4, 0.3, 3)], ids=["in line", "aside"])
def test_a_high_overlap_that_can_slide_has_no_confidence(scene, T):
    found = register(Scan.of(SLIDING[scene](T, 1)), Scan.of(SLIDING[scene](HOME, 0)))
    assert found.fit > 0.7
    assert found.confidence < 0.4


def test_a_bending_tunnel_is_not_trusted():
    T = pose(80 * np.sin(0.05), 80 - 80 * np.cos(0.05), np.degrees(0.05))
    source, target = (Scan.of(scenes.tunnel(at, bend_m=80)) for at in (T, HOME))
    found = register(source, target)
    assert found.fit > 0.9
    assert found.confidence < 0.7


def test_a_corridor_with_landmarks_is_trusted():
    pillars = [scenes.box(x, y, 1, 1.5, 4) for x, y in ((-7, 3), (2, -3), (9, 3), (13, -3))]
    boxes, T = [*scenes.corridor(8), *pillars, scenes.box(22, 0, 1, 8, 4)], pose(3, 0.5, 10)
    found = register(Scan.of(sweep(boxes, T)), Scan.of(sweep(boxes, HOME)))
    assert error(found.T_target_source, relative(HOME, T))[0] < 0.05
    assert found.confidence > 0.5


@pytest.mark.parametrize(
    "points",
    [
        np.empty((0, 4), np.float32),
        np.ones((5, 4), np.float32),
        np.zeros((500, 4), np.float32),
        np.outer(np.arange(500), [0, 0, 0.01, 0]).astype(np.float32),
        sweep(scenes.floor(), pose(0, 0, 0, 4, -3)),
    ],
    ids=["empty", "tiny", "one spot", "one column", "all ground"],
)
def test_scans_with_nothing_to_match_give_none(home, points):
    assert register(Scan.of(points), home) is None
    assert register(home, Scan.of(points)) is None


@given(st.integers(0, 1000), st.integers(0, 400), st.floats(1e-3, 3e3), st.booleans())
def test_random_points_are_never_trusted(home, seed, count, spread_m, flat):
    points = np.random.default_rng(seed).normal(0, spread_m, (count, 3)).astype(np.float32)
    scan = Scan.of(points * np.float32([1, 1, not flat]))
    for found in filter(None, (register(scan, home), register(home, scan))):
        assert np.isfinite(found.T_target_source).all()
        assert 0 <= found.confidence < 0.5


@given(st.integers(0, 1000), st.integers(0, 300))
def test_voxels_agree_with_sorting(seed, count):
    points = np.random.default_rng(seed).normal(0, 1, (count, 3)).astype(np.float32)
    _, first, voxel = np.unique(
        np.floor(points / 0.5), axis=0, return_index=True, return_inverse=True
    )
    means = [points[voxel.ravel() == index].mean(axis=0) for index in np.argsort(first)]
    assert thin(points, 0.5) == pytest.approx(np.reshape(means, (-1, 3)), abs=1e-5)
    assert np.array_equal(first_in_each_voxel(points, 0.5), points[np.sort(first)])


def test_a_full_kitti_sweep_is_stored_small_and_registers_when_turned(real_data):
    target, source = (
        load_reading({"lidar": str(real_data / f"formats/kitti/velodyne/0000{n}.bin")}, "lidar")
        for n in (94, 95)
    )
    scan = Scan.of(target)
    np.savez_compressed(stored := io.BytesIO(), **scan.pack())
    assert len(stored.getvalue()) < 45_000

    straight = register(Scan.of(source), scan)
    assert (
        0.3 < straight.T_target_source[0, 3] < 1.5
    )  # a car moves forward, for a tenth of a second
    T_source_moved = pose(6, -3, 170, 8, -6, z=0.4)
    moved = register(
        Scan.of((source[:, :3] - T_source_moved[:3, 3]) @ T_source_moved[:3, :3]), scan
    )
    metres, degrees = error(moved.T_target_source, straight.T_target_source @ T_source_moved)
    assert metres < 0.05
    assert degrees < 0.2
    assert moved.confidence > 0.9


def test_detail_is_shared_by_one_thicket_and_not_by_two():
    def thicket(seed):
        rng = np.random.default_rng(seed)
        pixels = np.unique(rng.integers(-40, 40, (2000, 2)), axis=0)
        return Scan.of(np.c_[0.4 * pixels, np.zeros(len(pixels)), rng.uniform(0.1, 1, len(pixels))])

    matcher = Matcher(thicket(0))
    same, other = (matcher.detail(matcher.match(thicket(seed))) for seed in (0, 1))
    assert same > 0.95
    assert abs(other) < 0.2
