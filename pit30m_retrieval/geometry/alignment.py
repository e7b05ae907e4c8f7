"""The rigid or similarity transform that best lays one set of positions on another."""

from dataclasses import dataclass, field

import numpy as np

from pit30m_retrieval.geometry.poses import make_pose

_LINE_WIDTH = 1e-5  # of its length: what rounding in a text file leaves of a straight line
_SAME_POINT_M = 1e-9


@dataclass(frozen=True, eq=False)
class Similarity:
    """Maps a point p to `scale * rotation @ p + translation`."""

    scale: float = 1.0
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    translation: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def move_points(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.scale * points @ self.rotation.T + self.translation)

    def move_poses(self, poses: np.ndarray) -> np.ndarray:
        return make_pose(self.rotation @ poses[:, :3, :3], self.move_points(poses[:, :3, 3]))

    def inverse(self) -> "Similarity":
        back = self.rotation.T
        return Similarity(1 / self.scale, back, -back @ self.translation / self.scale)

    def __matmul__(self, first: "Similarity") -> "Similarity":
        rotation = self.rotation @ first.rotation
        return Similarity(self.scale * first.scale, rotation, self.move_points(first.translation))


def scaling(scale: float) -> np.ndarray:
    """(4, 4). A pose times this is a similarity."""
    return np.diag([scale, scale, scale, 1])


def move_by(similarity: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """(..., 4, 4) poses through a (4, 4) similarity, whose scale changes only their positions."""
    return np.asarray(similarity @ poses @ scaling(1 / np.cbrt(np.linalg.det(similarity))))


def spanned_dimensions(points: np.ndarray) -> int:
    """0 for (N, 3) points that coincide, 1 for a line, 2 for a plane, and else 3."""
    if len(points) < 2:
        return 0
    offsets = points - points[0]  # exact for equal points, which the mean is not
    spreads = np.linalg.svd(offsets - offsets.mean(axis=0), compute_uv=False) / len(points) ** 0.5
    return int((spreads > max(_LINE_WIDTH * spreads[0], _SAME_POINT_M)).sum())


def align_points(
    source: np.ndarray, target: np.ndarray, with_scale: bool = False, hint: np.ndarray | None = None
) -> Similarity:
    """Least squares from (N, 3) `source` to `target` (Umeyama 1991). A scale needs both to move.

    Points on a line leave the turn about it free. That turn is then the nearest to `hint`, a
    rotation or a mean of rotations, by default the identity.
    """
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    source, target = source - source_mean, target - target_mean
    covariance = settled = target.T @ source
    if (fixed := min(spanned_dimensions(source), spanned_dimensions(target))) < 2:
        left, _, right = np.linalg.svd(covariance)
        wanted = left.T @ (np.eye(3) if hint is None else hint) @ right.T
        block = 2 * np.eye(3)  # above any singular value of the hint, so the line is never flipped
        block[fixed:, fixed:] = wanted[fixed:, fixed:]
        settled = left @ block @ right
    left, _, right = np.linalg.svd(settled)
    rotation = (left * [1, 1, np.sign(np.linalg.det(left @ right))]) @ right
    scale = float((rotation * covariance).sum() / np.square(source).sum()) if with_scale else 1.0
    return Similarity(scale, rotation, target_mean - scale * rotation @ source_mean)


def align_poses(source: np.ndarray, target: np.ndarray, with_scale: bool = False) -> Similarity:
    """Align (N, 4, 4) poses by position. Orientations settle only what positions leave free."""
    turns = target[:, :3, :3] @ source[:, :3, :3].transpose(0, 2, 1)
    turns = turns[np.isfinite(turns).all(axis=(1, 2))]
    hint = turns.mean(axis=0) if len(turns) else None
    return align_points(source[:, :3, 3], target[:, :3, 3], with_scale, hint)


def angle_between_deg(R_first: np.ndarray, R_second: np.ndarray) -> np.ndarray:
    """The angle of the turn from one (..., 3, 3) rotation to the other; NaN stays NaN."""
    # The chord keeps its precision at small angles, unlike the trace.
    chord = np.linalg.norm(R_first - R_second, axis=(-2, -1)) / np.sqrt(8)
    return np.asarray(np.degrees(2 * np.arcsin(np.minimum(chord, 1))))


def distance_along(positions: np.ndarray) -> np.ndarray:
    """(N,) length of the path from the first of (N, 3) positions to each."""
    return np.concatenate([[0], np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum()])
