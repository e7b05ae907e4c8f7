"""Telling a cloud's solid surfaces from its foliage, and both from stray points."""

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.geometry.voxels import label_voxels, means_by_label, thin

VOXELS_M = {"fine": 0.1, "medium": 0.2, "coarse": 0.4}

# These were chosen on NCLT's map scans (`nclt_val` of benchmarks/merged_cloud.py).
_NEIGHBOURS = 5
_STRAY_M, _STRAY_GAPS = 0.5, 1.7  # a point's last neighbour lies beyond both if it is a stray
_COVER_GAPS = 0.6

_PATCH_M = 1.5  # a surface is fitted to points this near
# The points of a patch, and its greatest thickness over its width. Few points lie flat by chance.
_WIDE_PATCH, _SMALL_PATCH = (12, 0.3), (7, 0.15)
_MAX_SLOPE_RAD = np.radians(25)


def usual_gap_m(points: np.ndarray) -> float:
    """About the distance between neighbours on a surface."""
    xyz = thin(points, VOXELS_M["medium"])[:, :3]
    return float(min(np.median(_last_neighbour_m(xyz, np.inf)), _PATCH_M))


def layers(points: np.ndarray, gap_m: float) -> dict[str, np.ndarray]:
    """(N, 5) points for each of `VOXELS_M`, and the coarse ones that are `level`.

    The fifth value is the radius that a point hides. A merged cloud has gathered every passer-by
    and the outermost leaf of every tree, which one scan mostly sees through. So strays are left
    out, and only smooth surfaces are made opaque.
    """
    medium, medium_of_point = _thinned(points, VOXELS_M["medium"])
    coarse, coarse_of_point = _thinned(points, VOXELS_M["coarse"])
    is_dense = np.isfinite(_last_neighbour_m(medium[:, :3], max(_STRAY_M, _STRAY_GAPS * gap_m)))
    upward = _upward(coarse[:, :3], np.arange(len(coarse)), *_WIDE_PATCH)[coarse_of_point]
    # A wide patch takes in both faces of a wall or a floor that was scanned from either side.
    rough = np.unique(medium_of_point[np.isnan(upward) & is_dense[medium_of_point]])
    of_faces = _upward(medium[:, :3], rough, *_SMALL_PATCH)
    upward = np.where(np.isnan(upward), of_faces[medium_of_point], upward)
    is_solid = np.isfinite(upward)
    points = np.column_stack([points, is_solid])
    level = thin(points[upward > np.cos(_MAX_SLOPE_RAD)], VOXELS_M["coarse"])
    points = points[is_solid | is_dense[medium_of_point]]
    found = {name: thin(points, voxel_m) for name, voxel_m in VOXELS_M.items()}
    for name, voxel_m in VOXELS_M.items():
        found[name][:, 4] *= _COVER_GAPS * max(gap_m, voxel_m)
    return found | {"level": level}


def _upward(xyz: np.ndarray, rows: np.ndarray, count: int, max_roughness: float) -> np.ndarray:
    """(N,) the normal's z at these rows. NaN elsewhere, and where there is no smooth surface."""
    tree = KDTree(xyz, balanced_tree=False)
    apart_m, near = tree.query(xyz[rows], count, distance_upper_bound=_PATCH_M)
    fitted = np.isfinite(apart_m[:, -1])
    patches = xyz[near[fitted]]
    patches -= patches.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(patches.transpose(0, 2, 1) @ patches)
    is_smooth = variances[:, 0] < max_roughness**2 * variances[:, 1]
    found = np.full(len(xyz), np.nan, np.float32)
    found[rows[fitted][is_smooth]] = np.abs(axes[is_smooth, 2, 0])
    return found


def _thinned(points: np.ndarray, voxel_m: float) -> tuple[np.ndarray, np.ndarray]:
    labels, count = label_voxels(points, voxel_m, 3)
    return means_by_label(points, labels, count), labels


def _last_neighbour_m(xyz: np.ndarray, limit_m: float) -> np.ndarray:
    tree = KDTree(xyz, balanced_tree=False)
    return np.asarray(tree.query(xyz, [_NEIGHBOURS + 1], distance_upper_bound=limit_m)[0][:, 0])
