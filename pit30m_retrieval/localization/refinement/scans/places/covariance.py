"""How exact a registered pose is, if the place is right."""

from collections.abc import Sequence

import numpy as np

from pit30m_retrieval.localization.refinement.scans.pairs import planar
from pit30m_retrieval.localization.refinement.scans.places.trials import Trial
from pit30m_retrieval.localization.refinement.scans.scan import Scan

# The first three were set by the 95% ellipses that benchmarks/lidar_confidence.py checks.
_FLOOR_CELLS = 0.25  # mostly the error of the map's own poses
_FLOOR_RAD = np.radians(0.3)
_LOOSENESS = 1.5  # columns err together, so the fit's curvature overstates what they know
_EVEN_LOSS = 0.03  # a pose whose fit is this share poorer is e times less likely
_UNPOLISHED = 4.0  # times the floor, for a pose that was not finished in 3D
_IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])


def pose_covariance(
    source: Scan, trial: Trial, alternatives: Sequence[Trial] | None = None
) -> np.ndarray:
    """(6, 6), as `Hypotheses` holds it. Only the answer has `alternatives`: other poses nearby.

    The curvature of the fit says how well walls and poles pin the pose. Rough surfaces feign
    curvature, so the alternatives stretch the ellipse as far as they fit nearly as well.
    """
    match, finish = trial.match, _UNPOLISHED if alternatives is None else 1.0
    pixel_m, floor_m = match.density.pixel_m, finish * _FLOOR_CELLS * match.density.pixel_m
    xx, xy, yy, xt, yt, tt = planar.slopes(source.footprint, match.density, match.pose)[3:]
    curvature = np.array([[xx, xy, xt], [xy, yy, yt], [xt, yt, tt]]) + np.diag([0.1, 0.1, 100])
    to_world = np.eye(3)
    to_world[:2, :2] = trial.T_world_target[:2, :2] * pixel_m
    in_plane = _LOOSENESS**2 * to_world @ np.linalg.inv(curvature) @ to_world.T

    # A map frame's yaw error swings the pose about that frame.
    x, y, _ = trial.position - trial.T_world_target[:3, 3]
    in_plane += _FLOOR_RAD**2 * np.outer([-y, x, 1], [-y, x, 1])
    if posed := [one for one in alternatives or () if one.oriented]:
        steps = np.array([(one.position - trial.position)[:2] for one in posed])
        fits = np.array([one.match.fit for one in posed])
        losses = 1 - fits / max(match.fit, fits.max(), 1e-9)
        weights = np.exp(-losses / _EVEN_LOSS)
        in_plane[:2, :2] += (steps.T * weights) @ steps / (1 + weights.sum())

    solid = alternatives is not None and len(source.cloud) and len(match.target.cloud)
    level = 2.0 if solid else 2 * _UNPOLISHED
    height_m, tilt_rad = level * _FLOOR_CELLS * pixel_m, level * _FLOOR_RAD
    covariance = np.diag(np.square([floor_m, floor_m, height_m, tilt_rad, tilt_rad, 0]))
    covariance[_IN_PLANE] += in_plane
    return covariance
