"""A scan's points, prepared for GICP and for comparing with another's."""

from functools import cached_property, lru_cache

import numpy as np
import small_gicp

from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.geometry.voxels import thin_to
from pit30m_retrieval.localization.refinement.scans.pairs import sight
from pit30m_retrieval.localization.refinement.scans.scan import Scan

_NEIGHBOURS = 10
_SOURCE_POINTS, _TARGET_POINTS = 2500, 6000
_COMPARED_POINTS = 600
_LYING = np.cos(np.radians(25))
_OVERHEAD_M = 0.3  # a cloud in a vehicle's frame has its floor near zero


class Surface:
    """In the scan's level frame. A flat one is the footprint, at the sensor's height."""

    def __init__(self, scan: Scan, flat: bool, count: int = _SOURCE_POINTS) -> None:
        self.flat = flat
        self._views = [(scan, np.eye(4)), *scan.neighbours]
        parts = [moved(_points(one, flat), T) for one, T in self._views]
        self.points = thin_to(np.vstack(parts), count, 1.5 * scan.cell_m).astype(np.float64)
        if flat:
            self.points[:, 2] = 0
        self.cloud = small_gicp.PointCloud(self.points)
        self.tree = small_gicp.KdTree(self.cloud)
        if not flat:
            small_gicp.estimate_normals_covariances(self.cloud, self.tree, _NEIGHBOURS)

    @cached_property
    def normals(self) -> np.ndarray:
        return np.zeros_like(self.points) if self.flat else np.array(self.cloud.normals()[:, :3])

    @cached_property
    def kinds(self) -> np.ndarray:
        """A bit for each point: 1 if its surface stands, 2 for a floor and 4 for a ceiling."""
        lying = np.where(self.points[:, 2] < _OVERHEAD_M, 2, 4)
        return np.where(np.abs(self.normals[:, 2]) < _LYING, 1, lying).astype(np.uint8)

    @cached_property
    def sample(self) -> np.ndarray:
        """Rows of points that stand. Level ground would match anywhere."""
        standing = np.flatnonzero(self.kinds == 1)
        return standing[:: 1 + len(standing) // _COMPARED_POINTS]

    @cached_property
    def spacing_m(self) -> float:
        """The usual distance from a point to the next."""
        some = self.points[:: 1 + len(self.points) // 100]
        return float(np.sqrt(np.median(np.max(self.tree.batch_knn_search(some, 2)[1], axis=1))))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's nearest row, and the distance to it."""
        if not len(points):
            return np.empty(0, int), np.empty(0)
        rows, squares = self.tree.batch_nearest_neighbor_search(points)
        return np.array(rows), np.sqrt(squares)

    def clearance_m(self, points: np.ndarray) -> np.ndarray:
        """The farthest that any ray went on beyond each point; NaN if none came its way."""
        each = [
            sight.clearance_m(_depths(one, self.flat), moved(points, invert_pose(T)))
            for one, T in self._views
        ]
        return np.asarray(np.fmax.reduce(each))


@lru_cache(16)
def target_surface(scan: Scan, flat: bool) -> Surface:
    return Surface(scan, flat, _TARGET_POINTS)


def moved(points: np.ndarray, T: np.ndarray) -> np.ndarray:
    return np.asarray(points @ T[:3, :3].T + T[:3, 3])


def _points(scan: Scan, flat: bool) -> np.ndarray:
    return scan.footprint * np.array([1, 1, 0], np.float32) if flat else scan.cloud


@lru_cache(64)
def _depths(scan: Scan, flat: bool) -> np.ndarray:
    return sight.depth_image(_points(scan, flat), scan.cell_m)
