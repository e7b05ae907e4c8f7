"""Estimating a sensor's mount from its own motions and those of its body."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.mapping.checking.motions import Motion

# These hold what the motions do not show: the roll on a straight drive, the height on level ground.
_UPRIGHT_WEIGHT, _OFFSET_WEIGHT = 0.3, 0.1
_STARTS = Rotation.create_group("D2")  # no turn, and half a turn about each axis


def estimate_mount(motions: Sequence[Motion], stated: np.ndarray) -> tuple[Rotation, np.ndarray]:
    """The rotation and offset of the X with `inverse(X) @ stated @ X = measured`."""
    measured = np.array([motion.T_first_second for motion in motions])
    allowed_turns, allowed_steps = np.array([motion.allowed for motion in motions]).T[..., None]
    has_step = np.array([[motion.known != "nothing"] for motion in motions])
    body_turns, turns = (Rotation.from_matrix(T[:, :3, :3]).as_rotvec() for T in (stated, measured))
    is_metric = motions[0].is_metric

    def residuals(values: np.ndarray) -> np.ndarray:
        R = Rotation.from_rotvec(values[:3]).as_matrix()
        mount = make_pose(R, values[3:] * is_metric)
        steps = (invert_pose(mount) @ stated @ mount)[:, :3, 3]
        if is_metric:
            step_errors = steps - measured[:, :3, 3]
        else:
            step_errors = has_step * np.degrees(_unit(steps) - _unit(measured[:, :3, 3]))
        errors = np.degrees(body_turns @ R - turns) / allowed_turns, step_errors / allowed_steps
        return np.r_[np.ravel(errors), _UPRIGHT_WEIGHT * R[2, :2], _OFFSET_WEIGHT * values[3:]]

    # The loss keeps a pair that was registered wrongly from pulling the estimate.
    fits = [
        least_squares(residuals, np.r_[start, 0, 0, 0], loss="soft_l1", f_scale=0.3, max_nfev=40)
        for start in _STARTS.as_rotvec()
    ]
    # Of two that fit alike, as on a straight drive, the upright one is taken.
    best = min(
        fits, key=lambda fit: fit.cost * (1.1 - 0.1 * _upness(fit.x)) - 0.01 * _upness(fit.x)
    )
    return Rotation.from_rotvec(best.x[:3]), best.x[3:]


def _upness(values: np.ndarray) -> float:
    return float(Rotation.from_rotvec(values[:3]).as_matrix()[2, 2])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9))
