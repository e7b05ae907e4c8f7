"""Noticing clouds that are not in the frame of an upright sensor."""

from collections.abc import Callable, Sequence

import numpy as np

from pit30m_retrieval.datasets.conventions import Conventions
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.ground import find_ground
from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.mapping.checking.clouds import (
    overlap,
    points_of,
    scan_pair,
    thinned,
    usual_range_m,
)
from pit30m_retrieval.mapping.checking.judging import MIN_PAIRS
from pit30m_retrieval.mapping.checking.neighbours import angle_deg

IN_WORLD = Conventions(cloud_frame="world")
UPSIDE_DOWN = Conventions(cloud_frame="upside_down")

_TALL_M = 3.0  # deeper than a floor lies under a sensor that is carried or driven
_TALL_SHARE = 0.02
_ON_PLANE_M = 0.2
_TURN_DEG = 20.0
_MIN_OVERLAP = 0.2


def are_upside_down(stretches: Sequence[FrameTable]) -> bool:
    return _mostly(_is_upside_down, stretches)


def are_in_world(stretches: Sequence[FrameTable]) -> bool:
    return _mostly(_is_in_world, stretches)


def _mostly(holds: Callable[[FrameTable], bool | None], stretches: Sequence[FrameTable]) -> bool:
    """Whether it holds for three in four of the stretches that tell. It stops once that is lost."""
    votes: list[bool] = []
    for stretch in stretches:
        if (vote := holds(stretch)) is not None:
            votes.append(vote)
        if votes.count(False) > len(stretches) / 4:
            return False
    return sum(votes) >= max(MIN_PAIRS, 0.75 * len(votes))


def _is_upside_down(stretch: FrameTable) -> bool | None:
    """The ground is overhead, with tall things hanging from it. A ceiling has none so tall."""
    if stretch.rotations("lidar")[0, 2, 2] < 0.5:  # the pose says so itself
        return False
    if (points := points_of(stretch, 0)) is None:
        return None
    given = thinned(points)
    turned = given * [1, -1, -1]
    if (ground := find_ground(turned)) is None or ground[3] <= 0:
        return False
    tall = turned @ ground[:3] > max(ground[3], _TALL_M)
    on_ground, on_floor = _share_on(ground, turned), _share_on(find_ground(given), given)
    return bool(tall.mean() > _TALL_SHARE and on_ground > 2 * on_floor)


def _share_on(plane: np.ndarray | None, points: np.ndarray) -> float:
    return 0 if plane is None else (np.abs(points @ plane[:3] + plane[3]) < _ON_PLANE_M).mean()


def _is_in_world(stretch: FrameTable) -> bool | None:
    """Two clouds overlap as they are stored, and no longer once their poses are applied."""
    mended = IN_WORLD.apply(stretch)
    if (first := points_of(mended, 0)) is None:
        return False
    range_m = usual_range_m(first)
    stored = points_of(stretch, 0)  # None if they lie as far out as a national grid's coordinates
    nearer = 0 if stored is None else range_m / usual_range_m(stored)
    if nearer > 1.5:
        return False
    pair = scan_pair(mended, range_m, _TURN_DEG)
    poses = pair.sensor_poses("lidar")
    poses[np.isnan(poses[:, 0, 0]), :3, :3] = np.eye(3)
    step = invert_pose(poses[0]) @ poses[1]
    # A slow sensor's clouds overlap too, and noise in its positions would look like this fault.
    if nearer > 0.7 and angle_deg(step[:3, :3]) < _TURN_DEG:
        return None
    if (second := points_of(pair, 1)) is None:
        return None
    rival = 0.0
    stored_second = points_of(scan_pair(stretch, range_m, _TURN_DEG), 1)
    if stored is not None and stored_second is not None:
        is_copy = np.array_equal(stored, stored_second)
        rival = 1.0 if is_copy else overlap(stored, stored_second, step, range_m)
    return overlap(first, second, step, range_m) > max(_MIN_OVERLAP, 1.5 * rival)
