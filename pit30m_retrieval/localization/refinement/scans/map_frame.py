"""A map frame's scan, and how it is turned in the world when its table does not say."""

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw, yaw_of
from pit30m_retrieval.localization.refinement.scans.levelling import known_level
from pit30m_retrieval.localization.refinement.scans.pairs.matching import Matcher
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.localization.refinement.store import Geometry

_NEARBY_ROWS = 100
_BASELINE_CELLS = 12  # the distance to a neighbour that gives the best heading
_BASELINE_RANGE = (0.25, 4)  # times that
_BASELINE_TOLERANCE = 0.1
_MIN_FIT = 0.3


def build_map_frame(database: Database, row: int) -> Geometry:
    """A packed scan. Without a quaternion it has `yaw_rad`, its level frame's, which may be NaN."""
    frame = database.frames_at([row])
    points, R_world_sensor = load_reading(frame.row(0), "lidar"), frame.rotations("lidar")[0]
    if np.isfinite(frame.numbers(*QUATERNION)).all():
        return Scan.at(points, known_level(points, R_world_sensor[2])).pack()
    scan = Scan.of(points)
    yaw_rad = yaw_of(R_world_sensor)
    if np.isnan(yaw_rad) and scan.usable:
        yaw_rad = np.array(_yaw_from_neighbours(database, row, scan))
    return {**scan.pack(), "yaw_rad": np.array(yaw_rad)}


def level_frame_pose(geometry: Geometry, scan: Scan, T_world_sensor: np.ndarray) -> np.ndarray:
    """`T_world_level`. Where only a yaw is known, the ground is taken to be level."""
    if "yaw_rad" in geometry:
        return make_pose(rotation_from_yaw(geometry["yaw_rad"]), T_world_sensor[:3, 3])
    return np.asarray(T_world_sensor @ make_pose(scan.R_level_sensor.T, 0))


def _yaw_from_neighbours(database: Database, row: int, scan: Scan) -> float:
    """Registration places a neighbour in the scan, and the table places it in the world."""
    rows = np.arange(max(0, row - _NEARBY_ROWS), min(len(database), row + _NEARBY_ROWS + 1))
    frames = database.frames_at(rows)
    in_world = (frames.xy - frames.xy[row - rows[0]]) @ [1, 1j]
    baselines = np.abs(in_world) / (_BASELINE_CELLS * scan.cell_m)
    suitable = (baselines > _BASELINE_RANGE[0]) & (baselines < _BASELINE_RANGE[1])
    matcher, turn = Matcher(scan), 0j
    for side in map(np.flatnonzero, (suitable & (rows < row), suitable & (rows > row))):
        for other in side[np.argsort(np.abs(np.log(baselines[side])), kind="stable")[:2]]:
            try:
                neighbour = Scan.of(load_reading(frames.row(other), "lidar"))
            except UnreadableFrameError:
                continue
            if (
                not neighbour.usable
                or (match := matcher.finish(matcher.match(neighbour))).fit < _MIN_FIT
            ):
                continue
            x, y, yaw_rad = match.pose
            in_scan = -complex(x, y) * np.exp(-1j * yaw_rad)
            if abs(abs(in_scan / in_world[other]) - 1) < _BASELINE_TOLERANCE:
                turn += in_world[other] * in_scan.conjugate()
                break
    return float(np.angle(turn)) if turn else np.nan
