"""Turning a scan so that its z axis points up."""

from typing import NamedTuple

import numpy as np
import small_gicp

from pit30m_retrieval.geometry.ground import find_ground, is_flat
from pit30m_retrieval.geometry.voxels import thin_to

_UP = np.array([0.0, 0.0, 1.0])
_SAME_UP = np.cos(np.radians(8))
_STEEPEST_ROAD = np.cos(np.radians(15))
_STEEPEST_TILT = np.cos(np.radians(60))
_SQUARE = np.sin(np.radians(8))  # how nearly a surface must stand or lie
_SAMPLED_POINTS, _SURFACE_POINTS, _TRIED_UPS = 3000, 600, 120
_ON_GROUND_M = 0.15
_NEARLY_AS_SQUARE = 0.7


class Level(NamedTuple):
    R_level_sensor: np.ndarray
    height_m: float  # of the sensor over the ground, NaN if none is seen

    @property
    def up(self) -> np.ndarray:
        return np.asarray(self.R_level_sensor[2])


def likely_levels(points: np.ndarray, up: np.ndarray | None = None) -> list[Level]:
    """One or two, the likelier first. `up` is a guess in the sensor's axes, beside its z axis.

    A good level makes most surfaces stand or lie. So does one that takes a wall for the floor,
    which is why ground below the sensor counts too.
    """
    sample = _sample(points)
    normals = _normals(sample)
    guesses = [_UP] if up is None or up @ _UP > _SAME_UP else [up, _UP]
    levels = [level for guess in guesses if (level := _ground_below(sample, guess))]
    for square in _squarest_ups(normals, np.array(guesses)):
        if not any(_serves_for(level, square, normals) for level in levels):
            levels.append(_level_near(sample, normals, square))
    merits = _squareness(normals, np.array([level.up for level in levels]))
    merits *= [_NEARLY_AS_SQUARE if np.isnan(level.height_m) else 1 for level in levels]
    first, *others = (
        levels[index]
        for index in np.argsort(-merits, kind="stable")
        if merits[index] >= _NEARLY_AS_SQUARE * merits.max()
    )
    return [first, *[level for level in others if level.up @ first.up < _STEEPEST_ROAD][:1]]


def known_level(points: np.ndarray, up: np.ndarray) -> Level:
    """For a scan whose pose says where up is. The road's slope is followed, as a query's is."""
    if is_flat(points):
        return Level(np.eye(3), np.nan)
    sample = _sample(points)
    return _level_near(sample, _normals(sample), up)


def stood_upright(points: np.ndarray) -> np.ndarray | None:
    """The (N, 3) or (N, 4) points of a tilted scan, levelled. None if it is about level."""
    if is_flat(points) or (level := likely_levels(points)[0]).up @ _UP > _STEEPEST_ROAD:
        return None
    turned = points.copy()
    turned[:, :3] = points[:, :3] @ level.R_level_sensor.T
    return turned


def hangs(points: np.ndarray) -> bool:
    """Whether the scan's main level surface is overhead, as the ground is when upside down."""
    if is_flat(points):
        return False
    sample = _sample(points)
    levels = (_ground_below(sample, up) for up in (_UP, -_UP))
    below, above = (_on(level, sample).sum() if level else 0 for level in levels)
    return bool(above > 2 * below)


def _sample(points: np.ndarray) -> np.ndarray:
    points = points[:: 1 + len(points) // (4 * _SAMPLED_POINTS), :3]
    returns = points.compress(np.abs(points) @ np.ones(3, points.dtype) > 0, axis=0)
    return returns[:: 1 + len(returns) // _SAMPLED_POINTS].astype(np.float64)


def _level_near(points: np.ndarray, normals: np.ndarray, up: np.ndarray) -> Level:
    ground = _ground_below(points, up)
    return ground if ground and _serves_for(ground, up, normals) else Level(_upright(up), np.nan)


def _serves_for(level: Level, up: np.ndarray, normals: np.ndarray) -> bool:
    """A slanting cut through furniture passes for ground, but leaves the walls leaning."""
    own, other = _squareness(normals, np.array([level.up, up]))
    return bool(level.up @ up > _STEEPEST_ROAD and own >= _NEARLY_AS_SQUARE * other)


def _ground_below(points: np.ndarray, up: np.ndarray) -> Level | None:
    R_guess_sensor = _upright(up)
    if (plane := find_ground(points @ R_guess_sensor.T)) is None:
        return None
    normal, height_m = plane[:3] @ R_guess_sensor, plane[3]
    for _ in range(2):  # RANSAC's plane rests on three points only
        ground = points.compress(np.abs(points @ normal + height_m) < _ON_GROUND_M, axis=0)
        if len(ground) < 3:
            return None
        centre = np.ones(len(ground)) @ ground / len(ground)  # `mean` is slow over short rows
        offsets = ground - centre
        normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
        normal *= np.copysign(1, normal @ up)
        height_m = -normal @ centre
    # Over the sensor it is a ceiling. A cloud in a vehicle's frame has its ground near zero.
    return Level(_upright(normal), float(height_m)) if height_m > -2 * _ON_GROUND_M else None


def _on(level: Level, points: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(points @ level.up + level.height_m) < _ON_GROUND_M)


def _normals(points: np.ndarray) -> np.ndarray:
    if len(points) < 20:
        return np.empty((0, 3), np.float32)
    size_m = float(np.median(np.linalg.norm(points, axis=1))) / 20
    cloud = small_gicp.PointCloud(thin_to(points, _SURFACE_POINTS, size_m).astype(np.float64))
    small_gicp.estimate_normals(cloud, num_neighbors=8)
    return np.asarray(cloud.normals()[:, :3], np.float32)


def _squareness(normals: np.ndarray, ups: np.ndarray) -> np.ndarray:
    """How many surfaces stand or lie, for each of (K, 3) `ups`."""
    cos2 = np.square(ups.astype(np.float32) @ normals.T)
    standing, lying = 1 - cos2 / _SQUARE**2, 1 - (1 - cos2) / (2 * _SQUARE**2)
    return np.asarray(np.maximum(np.maximum(standing, lying), 0).sum(axis=1))


def _squarest_ups(normals: np.ndarray, guesses: np.ndarray) -> list[np.ndarray]:
    """The best, and the best across it. Up is a floor's normal, or the line where walls meet."""
    pairs = np.cross(normals, np.roll(normals, len(normals) // 3, axis=0))
    ups = np.vstack([normals, pairs, -normals, -pairs])
    ups /= np.maximum(np.linalg.norm(ups, axis=1), 1e-9)[:, None]
    ups = ups[(ups @ guesses.T).max(axis=1) > _STEEPEST_TILT]
    ups = np.vstack([guesses, ups[:: 1 + len(ups) // _TRIED_UPS]])
    squareness = _squareness(normals, ups)
    best = squareness.argmax()
    across = np.where(np.abs(ups @ ups[best]) < 0.5, squareness, 0)
    close = across.max() > squareness[best] / 2
    return [ups[best], ups[across.argmax()]] if close else [ups[best]]


def _upright(up: np.ndarray) -> np.ndarray:
    """The rotation that takes `up` to z, and keeps the x axis heading along x."""
    x, y, z = up / np.linalg.norm(up.astype(float))
    roll = np.arctan2(y, z)
    sin, cos = np.sin(roll), np.cos(roll)
    return np.array([[np.hypot(y, z), -x * sin, -x * cos], [0, cos, -sin], [x, y, z]])
