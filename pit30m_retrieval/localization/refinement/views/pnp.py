"""A camera's pose, and how well it is pinned down, from rays matched to map points."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import cv2
import numba
import numpy as np
import poselib

from pit30m_retrieval.geometry.poses import make_pose

INLIER_SIGMAS = 3.0
# Errors in the map's poses put right matches this far off, above all on near things.
ROUGH_SIGMAS = 3 * INLIER_SIGMAS
_UNIT_CAMERA = {"model": "SIMPLE_PINHOLE", "width": 2, "height": 2, "params": [1.0, 0.0, 0.0]}
_RANSAC = {"min_iterations": 50, "max_iterations": 1500, "success_prob": 0.999, "seed": 0}
_MAX_RANSAC_MATCHES = 400
_MAX_ZOOM_SAMPLES, _ZOOM_BATCH = 400, 40
_POLISH_STEPS = 5
_GUIDED_SIGMAS = 100  # a quarter of the image


@dataclass(frozen=True)
class Matches:
    """Query keypoints and the map points that they may show."""

    spots: np.ndarray  # (M,) equal for matches of one spot in the query image
    seen: np.ndarray  # (M, 2) on the query's image plane, at a depth of 1
    points: np.ndarray  # (M, 3) in the world's axes, from an origin nearby
    slack: np.ndarray  # (M, 3) how far one sigma of depth moves the point
    frames: np.ndarray  # (M,) which candidate the point is from
    cells: np.ndarray  # (M,) of a coarse grid over the query image

    def __len__(self) -> int:
        return len(self.spots)

    def count_spots(self) -> int:
        return len(np.unique(self.spots))

    def coverage(self, misfits: np.ndarray) -> float:
        """How many cells hold a match that roughly fits, each counted by how well.

        A poster's hundred matches fit many poses, and say less than twenty from all over the view.
        """
        best = np.zeros(self.cells.max(initial=0) + 1)
        fits = (misfits < ROUGH_SIGMAS) / (1 + (misfits / INLIER_SIGMAS) ** 2 / 2)
        np.maximum.at(best, self.cells, fits)
        return float(best.sum())

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))


def find_pose(matches: Matches, noise_rad: float) -> np.ndarray | None:
    """A rough `T_world_camera`. The same matches give the same pose.

    A pose that fits one patch of the image still rules out most false matches, so a second search
    among the others finds the pose that fits all of it.
    """
    if (first := _ransac(matches, noise_rad)) is None:
        return None
    second = _ransac(matches.take(misfit(matches, first, noise_rad) < _GUIDED_SIGMAS), noise_rad)
    poses = [first] if second is None else [first, second]
    return max(poses, key=lambda pose: matches.coverage(misfit(matches, pose, noise_rad)))


def _ransac(matches: Matches, noise_rad: float) -> np.ndarray | None:
    some = _thinned(matches, _MAX_RANSAC_MATCHES)
    centre = np.median(some.points, axis=0)
    options = {**_RANSAC, "max_reproj_error": ROUGH_SIGMAS * noise_rad}
    pose, report = poselib.estimate_absolute_pose(
        some.seen, some.points - centre, _UNIT_CAMERA, options, {"max_iterations": 0}
    )
    if report["num_inliers"] < 4 or not np.isfinite(pose.Rt).all():
        return None
    return make_pose(pose.R.T, centre - pose.R.T @ pose.t)


def find_pose_and_zoom(
    matches: Matches, noise_rad: float, zooms: tuple[float, float]
) -> tuple[np.ndarray, float] | None:
    """As `find_pose`, with the factor on the focal length, which must lie within `zooms`.

    poselib has the four-point solver, but no RANSAC around it.
    """
    some = _thinned(matches, _MAX_RANSAC_MATCHES // 2)
    centre = np.median(some.points, axis=0)
    points = np.column_stack([some.points - centre, np.ones(len(some))])
    rng = np.random.default_rng(0)
    best, most = None, 4
    for tried in range(0, _MAX_ZOOM_SAMPLES, _ZOOM_BATCH):
        if (1 - (most / len(some)) ** 4) ** tried < 1 - _RANSAC["success_prob"]:
            break
        solutions = [
            (pose.Rt, zoom)
            for four in rng.integers(len(some), size=(_ZOOM_BATCH, 4))
            for pose, zoom in zip(
                *poselib.p4pf(some.seen[four], points[four, :3], True), strict=True
            )
            if zooms[0] < zoom < zooms[1]
        ]
        if not solutions:
            continue
        x, y, z = np.moveaxis(
            [[[zoom], [zoom], [1]] * Rt for Rt, zoom in solutions] @ points.T, 1, 0
        )
        squared = (x - z * some.seen[:, 0]) ** 2 + (y - z * some.seen[:, 1]) ** 2
        counts = ((squared < (INLIER_SIGMAS * noise_rad * z) ** 2) & (z > 0)).sum(axis=1)
        if counts.max() > most:
            best, most = solutions[counts.argmax()], counts.max()
    if best is None:
        return None
    (R, t), zoom = np.split(best[0], [3], axis=1), best[1]
    return make_pose(R.T, centre - R.T @ t[:, 0]), zoom


def misfit(
    matches: Matches, T_world_camera: np.ndarray, noise_rad: float, zoom: float = 1.0
) -> np.ndarray:
    """(M,) reprojection errors in sigmas; infinite behind the camera."""
    local = (matches.points - T_world_camera[:3, 3]) @ T_world_camera[:3, :3]
    depth = np.maximum(local[:, 2:], 1e-9)
    error = np.linalg.norm(zoom * local[:, :2] / depth - matches.seen, axis=1)
    return np.where(local[:, 2] > 1e-9, error / noise_rad, np.inf)


class Polished(NamedTuple):
    T_world_camera: np.ndarray
    covariance: np.ndarray  # (6, 6) as in `Hypotheses`, if the matches' errors were independent
    zoom: float
    zoom_sigma: float  # as a share of it


def polish(
    matches: Matches, T_world_camera: np.ndarray, noise_rad: float, zoom: float | None = None
) -> Polished:
    """Robust Gauss-Newton. Given a `zoom` to start from, it solves for the focal length too.

    Unlike poselib's own refinement, it trusts a point less along the ray that it was seen on.
    """
    rotation, position = T_world_camera[:3, :3], T_world_camera[:3, 3]
    share = 1 / np.bincount(matches.spots)[matches.spots]  # a spot is one measurement
    prior = np.diag([*[1e-6] * 6, 1e12 if zoom is None else 1.0])
    zoom = zoom or 1.0
    for _ in range(_POLISH_STEPS):
        local, slack = (matches.points - position) @ rotation, matches.slack @ rotation
        rows = _whitened_rows(local, slack, matches.seen / zoom, share, zoom / noise_rad)
        normal = rows.T @ rows
        covariance = np.linalg.inv(normal[:7, :7] + prior)
        step = covariance @ normal[:7, 7]
        position = position + rotation @ step[:3]
        rotation = rotation @ cv2.Rodrigues(step[3:6])[0]
        zoom *= float(np.exp(np.clip(step[6], -1, 1)))
    to_world = np.kron(np.eye(2), rotation)
    return Polished(
        make_pose(rotation, position),
        to_world @ covariance[:6, :6] @ to_world.T,
        zoom,
        float(np.sqrt(abs(covariance[6, 6]))),
    )


@numba.njit(cache=True, nogil=True)
def _whitened_rows(
    local: np.ndarray, slack: np.ndarray, seen: np.ndarray, share: np.ndarray, precision: float
) -> np.ndarray:
    """Two a match: how its projection moves with a step, a turn and a zoom, and its residual."""
    rows = np.empty((2 * len(local), 8))
    for match in range(len(local)):
        nearness = 1 / max(local[match, 2], 1e-3)
        x, y = local[match, 0] * nearness, local[match, 1] * nearness
        across = (-nearness, 0.0, x * nearness, x * y, -1 - x * x, y, x, seen[match, 0] - x)
        down = (0.0, -nearness, y * nearness, 1 + y * y, -x * y, -x, y, seen[match, 1] - y)
        # One sigma of the point's depth smears its projection by this many sigmas.
        u = (slack[match, 0] - x * slack[match, 2]) * nearness * precision
        v = (slack[match, 1] - y * slack[match, 2]) * nearness * precision
        stretch, weight = np.sqrt(1 + u * u + v * v), precision
        for column in range(7, -1, -1):
            along = (u * across[column] + v * down[column]) / (stretch * (stretch + 1))
            first, second = across[column] - u * along, down[column] - v * along
            if column == 7:  # Cauchy's weight, from the residual
                weight *= np.sqrt(share[match] / (1 + (first**2 + second**2) * precision**2))
            rows[2 * match, column], rows[2 * match + 1, column] = weight * first, weight * second
    return rows


def _thinned(matches: Matches, most: int) -> Matches:
    """A sample that is spread over the image."""
    turns = np.random.default_rng(0).exponential(np.bincount(matches.cells)[matches.cells])
    return matches.take(np.argsort(turns)[:most])
