"""The last step of a registration in 6-DoF, by small-gicp."""

from functools import lru_cache

import numpy as np
import small_gicp

from pit30m_retrieval.geometry.voxels import thin_to
from pit30m_retrieval.localization.refinement.scans.scan import Scan

_NEIGHBOURS = 10
_SOURCE_POINTS = 2500
# Reach of a correspondence and the step at which to stop, in cells. The first stage finds height
# and tilt; the second leaves out what has moved since the map was made.
_STAGES = ((4.0, 0.2), (1.5, 0.02))


def align(source: Scan, target: Scan, guess: np.ndarray, cell_m: float) -> np.ndarray:
    """`T_target_source` between level frames. One thread gives the same answer every time."""
    moving, _ = _with_covariances(thin_to(source.cloud, _SOURCE_POINTS, 1.5 * source.cell_m))
    fixed, tree = _prepared(target)
    for reach, step in _STAGES:
        guess = small_gicp.align(
            fixed,
            moving,
            tree,
            guess,
            max_correspondence_distance=reach * cell_m,
            max_iterations=10,
            rotation_epsilon=step * cell_m / 10,
            translation_epsilon=step * cell_m,
        ).T_target_source
    return guess


@lru_cache(16)
def _prepared(target: Scan) -> tuple[small_gicp.PointCloud, small_gicp.KdTree]:
    return _with_covariances(target.cloud)


def _with_covariances(points: np.ndarray) -> tuple[small_gicp.PointCloud, small_gicp.KdTree]:
    cloud = small_gicp.PointCloud(points.astype(np.float64))
    tree = small_gicp.KdTree(cloud)
    small_gicp.estimate_covariances(cloud, tree, _NEIGHBOURS)
    return cloud, tree
