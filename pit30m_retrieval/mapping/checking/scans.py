"""The test of a LiDAR map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import small_gicp

from pit30m_retrieval.frames.table import QUATERNION, FrameTable
from pit30m_retrieval.geometry.ground import is_flat
from pit30m_retrieval.geometry.voxels import thin
from pit30m_retrieval.localization.refinement.scans.registration import register
from pit30m_retrieval.localization.refinement.scans.scan import Scan
from pit30m_retrieval.mapping.checking.cloud_frames import (
    IN_WORLD,
    UPSIDE_DOWN,
    are_in_world,
    are_upside_down,
)
from pit30m_retrieval.mapping.checking.clouds import (
    overlap,
    points_of,
    scan_pair,
    thinned,
    usual_range_m,
)
from pit30m_retrieval.mapping.checking.judging import judge
from pit30m_retrieval.mapping.checking.motions import Motion, stated_motions
from pit30m_retrieval.mapping.checking.outcome import MapCheck

_TURN_DEG = 10.0  # a narrow sensor loses its overlap beyond this
_SURE = 0.5  # of the registration's confidence
_MIN_OVERLAP = 0.3
_NEARLY = 0.9
_GICP_REACH_RANGES = (0.3, 0.08)
_MIN_GICP_POINTS = 50


def check_scans(stretches: Sequence[FrameTable]) -> MapCheck:
    oriented = [one for one in stretches if one.has(*QUATERNION) or one.has("yaw_deg")]
    as_given = judge(map(_motion, oriented))
    if not as_given.passed and are_in_world(stretches):
        return MapCheck.mended_by(IN_WORLD, "the clouds are in world coordinates")
    if are_upside_down(stretches):
        turned = judge(_motion(UPSIDE_DOWN.apply(one)) for one in oriented)
        # Full poses may be right as they are, in a world whose z axis points down.
        if turned.passed or not stretches[0].has(*QUATERNION):
            found = MapCheck.mended_by(UPSIDE_DOWN, "the LiDAR is upside down")
            problem = " ".join([str(found.problem), *turned.settings])
            return replace(found, problem=problem, settings=found.settings + turned.settings)
    if stretches and not oriented:
        return MapCheck(None, "the frames have no orientations")
    return as_given


def _motion(stretch: FrameTable) -> Motion | None:
    """No guess comes from the poses, so an agreement with them is evidence."""
    if (first := points_of(stretch, 0)) is None:
        return None
    range_m = usual_range_m(first)
    pair = scan_pair(stretch, range_m, _TURN_DEG)
    stated = stated_motions(pair)[0]
    if (second := points_of(pair, 1)) is None or np.isnan(stated).any():
        return None
    if (found := register(Scan.of(second), Scan.of(first))) is None:
        return None
    in_3d = pair.has("z", *QUATERNION) and not is_flat(first)
    poses = [found.T_target_source]
    if not is_flat(first) and (slid := _slid_together(first, second, range_m)) is not None:
        poses.append(slid)
    shared = [overlap(first, second, pose, range_m) for pose in poses]
    motion = Motion(pair, poses[np.argmax(shared)], "step" if in_3d else "planar step", False)
    if found.confidence >= _SURE and motion.misfit(found.T_target_source) <= 1:
        return replace(motion, is_sure=True)
    # In a corridor or a colonnade, several poses fit. One of them may be the stated one.
    is_rival = motion.misfit(stated) > 1 and (
        overlap(first, second, stated, range_m) > _NEARLY * max(shared)
    )
    return None if is_rival or max(shared) < _MIN_OVERLAP else motion


def _slid_together(first: np.ndarray, second: np.ndarray, range_m: float) -> np.ndarray | None:
    """GICP from no motion. Unlike `register`, it needs no ground, and takes any tilt."""
    pose = np.eye(4)
    for reach_m in np.multiply(_GICP_REACH_RANGES, range_m):
        voxel_m = reach_m / 4
        fixed, moving = (thin(thinned(one), voxel_m).astype(float) for one in (first, second))
        if min(len(fixed), len(moving)) < _MIN_GICP_POINTS:
            return None
        options = {"downsampling_resolution": voxel_m, "max_correspondence_distance": reach_m}
        pose = small_gicp.align(fixed, moving, pose, **options).T_target_source
    return pose if np.isfinite(pose).all() else None
