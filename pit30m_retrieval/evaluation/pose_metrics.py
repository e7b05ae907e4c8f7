"""Errors in translation and rotation together, as the visual localization benchmarks give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pit30m_retrieval.evaluation.metrics import percent
from pit30m_retrieval.frames.table import QUATERNION, FrameTable, Sensor
from pit30m_retrieval.geometry.alignment import angle_between_deg
from pit30m_retrieval.geometry.poses import wrap_angle, yaw_of
from pit30m_retrieval.localization.evidence.hypotheses import change_axes


def pose_errors(
    T_world_sensor: np.ndarray, sensor: Sensor, truth: FrameTable
) -> tuple[np.ndarray, np.ndarray]:
    """Metres and degrees: infinite without an answer, and NaN where the truth is not known.

    Height counts where the truth has one, and roll and pitch where it has a quaternion.
    """
    estimated, true = change_axes(T_world_sensor, sensor, "lidar"), truth.sensor_poses("lidar")
    offset = estimated[:, :3, 3] - true[:, :3, 3]
    offset[~truth.filled("z"), 2] = 0
    R_true, R_estimated = true[:, :3, :3], estimated[:, :3, :3]
    turn_deg = np.where(
        truth.filled(QUATERNION[0]),
        angle_between_deg(R_estimated, R_true),
        np.degrees(np.abs(wrap_angle(yaw_of(R_estimated) - yaw_of(R_true)))),
    )
    translation_m = np.nan_to_num(np.linalg.norm(offset, axis=1), nan=np.inf)
    rotation_deg = np.nan_to_num(turn_deg, nan=np.inf)
    translation_m[np.isnan(truth.xy[:, 0])] = np.nan
    rotation_deg[np.isnan(truth.yaw_rad)] = np.nan
    return translation_m, rotation_deg


def summarise_poses(
    translation_m: np.ndarray,
    rotation_deg: np.ndarray,
    thresholds: Mapping[str, Sequence[tuple[float, float]]],
) -> dict[str, Any] | None:
    """None if no query has a true orientation."""
    known = ~np.isnan(translation_m) & ~np.isnan(rotation_deg)
    if not known.any():
        return None
    metres, degrees = translation_m[known], rotation_deg[known]
    return {
        "queries": int(known.sum()),
        "median_m": float(np.median(metres)),
        "median_deg": float(np.median(degrees)),
        "within_pct": {
            preset: _within(metres[:, None], degrees[:, None], pairs)
            for preset, pairs in thresholds.items()
        },
    }


def pose_recall(
    candidates_m: np.ndarray,
    candidates_deg: np.ndarray,
    limits: Sequence[tuple[float, float]],
    depths: Sequence[int],
) -> dict[str, dict[str, float]]:
    """4Seasons' recall@N, from (Q, K) errors: one of the first N candidates meets both limits."""
    return {str(n): _within(candidates_m[:, :n], candidates_deg[:, :n], limits) for n in depths}


def _within(
    metres: np.ndarray, degrees: np.ndarray, limits: Sequence[tuple[float, float]]
) -> dict[str, float]:
    return {
        f"{m:g} m, {d:g} deg": percent(((metres <= m) & (degrees <= d)).any(axis=1))
        for m, d in limits
    }
