"""Ground truth for a broken run, and judging merges by it."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.submaps.adjacency import true_adjacency
from pit30m_retrieval.evaluation.trajectory.pairing import pair_poses
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.alignment import (
    Similarity,
    align_poses,
    angle_between_deg,
    spanned_dimensions,
)
from pit30m_retrieval.localization.merging.links import Merge
from pit30m_retrieval.localization.merging.run import BrokenRun
from pit30m_retrieval.settings import FROM_CONF, Settings

_ANGLE_DEG = {"image": 45.0, "lidar": 180.0}


class TruthSettings(Settings, conf="merge_submaps.truth"):
    radius_m: PositiveFloat = FROM_CONF
    angle_deg: Annotated[float | None, Field(gt=0, le=180)] = FROM_CONF
    max_error_m: PositiveFloat = FROM_CONF
    max_error_deg: PositiveFloat = FROM_CONF


@dataclass(frozen=True, eq=False)
class Truth:
    poses: np.ndarray  # (N, 4, 4) in the reference's world and axes; NaN where it has none
    adjacent: np.ndarray  # (M, M)
    settings: TruthSettings
    monocular: bool  # the run has no scale of its own, and is given the reference's

    def is_false(self, merge: Merge, run: BrokenRun) -> bool | None:
        """Whether the median link is wrong; None if the reference has none of their frames.

        Distances and angles between two frames are compared, as they hold in any axes.
        """
        rows, matches = np.array([(link.row, link.match_row) for link in merge.links]).T
        found = np.array([link.T_target_sensor for link in merge.links])
        claimed = _separation(found, run.T_submap_sensor[matches])
        claimed[0] *= self.align(run.T_submap_sensor, run.rows[merge.target])[0].scale
        metres, degrees = np.abs(claimed - _separation(self.poses[rows], self.poses[matches]))
        if not (known := np.isfinite(metres)).any():
            return None
        turned = np.median(np.nan_to_num(degrees[known])) > self.settings.max_error_deg
        return bool(turned or np.median(metres[known]) > self.settings.max_error_m)

    def align(self, poses: np.ndarray, rows: np.ndarray) -> tuple[Similarity, float]:
        """The alignment of these rows of (N, 4, 4) poses, and their RMSE after it."""
        rows = rows[np.isfinite(self.poses[rows, 0, 3])]
        with_scale = self.monocular and spanned_dimensions(poses[rows, :3, 3]) > 0
        fit = align_poses(poses[rows], self.poses[rows], with_scale)
        offsets = fit.move_points(poses[rows, :3, 3]) - self.poses[rows, :3, 3]
        return fit, float(np.sqrt(np.square(offsets).sum(axis=1).mean()))


def find_truth(
    run: BrokenRun,
    reference: Trajectory,
    sensor: Sensor,
    settings: TruthSettings,
    max_time_gap_s: float,
    monocular: bool = False,
) -> Truth:
    placed = np.full_like(run.T_submap_sensor, np.nan)
    for rows in run.rows:
        placed[rows] = run.T_submap_sensor[rows]
    pairs = pair_poses(reference, Trajectory(run.timestamp_ns, placed), max_time_gap_s)
    poses = np.full_like(placed, np.nan)
    poses[pairs.estimate.rows[pairs.in_estimate]] = pairs.true
    known = [poses[rows][np.isfinite(poses[rows, 0, 3])] for rows in run.rows]
    if lacking := [name for name, own in zip(run.names, known, strict=True) if not len(own)]:
        raise UserError(
            f"the reference has no pose for any frame of {len(lacking)} submaps, first "
            f"{lacking[0]!r}; raise max_time_gap_s, remove them, or go without reference="
        )
    settings = settings.model_copy(update={"angle_deg": settings.angle_deg or _ANGLE_DEG[sensor]})
    assert settings.angle_deg is not None
    adjacent = true_adjacency(known, settings.radius_m, settings.angle_deg)
    return Truth(poses, adjacent, settings, monocular)


def _separation(poses: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(2, K) metres and degrees."""
    metres = np.linalg.norm(poses[:, :3, 3] - others[:, :3, 3], axis=1)
    return np.array([metres, angle_between_deg(poses[:, :3, :3], others[:, :3, :3])])
