"""The places in a cloud where a sensor could stand."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pit30m_retrieval.datasets.readers.merged_cloud.tiles import Tile
from pit30m_retrieval.geometry.voxels import first_rows

_MARGIN_M = 4.0
_CLEARANCE_M = 0.4
_STRAY_POINTS = 3  # passers-by leave a few in free space
_STRIDE_M = 1.0
_MIN_FLOOR_SPOTS = 20  # over 3 square metres: more than a table or the roof of a car
_STOREY_M = 2.0
_EYE_LEVEL_M = 0.5
_MIN_RAISED_POINTS = 100
_WALLED_SHARE, _WALLS_WITHIN_M, _SECTORS = 0.8, 15.0, 72
_DIRECTION_RAD = 2 * np.pi / _SECTORS
_CLOSE_M = 5.0
_MIN_SCANNED_SHARE = 0.75  # on NCLT's map, 99% of the views on the route have over 0.8


def on_ground(tile: Tile, height_m: float, spacing_m: float) -> np.ndarray:
    """(N, 3) positions above each level surface that has room to stand on, on any storey."""
    tree = KDTree(tile.points("medium", _MARGIN_M)[:, :3], balanced_tree=False)
    spots = tile.points("level", _MARGIN_M)[:, :3]
    clearance_m = min(_CLEARANCE_M, height_m / 3)
    for above_m in (height_m / 2, height_m):
        around = spots + np.array([0, 0, above_m])
        spots = spots[
            tree.query_ball_point(around, clearance_m, return_length=True) <= _STRAY_POINTS
        ]
    spots = spots[_is_on_wide_floor(spots)]
    return _spread(spots, spacing_m) + np.array([0, 0, height_m])


def along_route(route: np.ndarray, spacing_m: float) -> np.ndarray:
    """(N, 3) positions of the route. A street that was driven twice gets its views once."""
    route = route[np.isfinite(route).all(axis=1)]
    return _apart(route[first_rows(route - route[:1], spacing_m / 4)], 0.9 * spacing_m)


def over_others(stands: np.ndarray) -> np.ndarray:
    """(N,) mask of the stands that have another a storey or more below them."""
    near = KDTree(stands[:, :2]).query_ball_point(stands[:, :2], _MARGIN_M)
    return np.asarray(stands[:, 2] > np.array([stands[rows, 2].min() for rows in near]) + _STOREY_M)


def shows_a_place(seen: np.ndarray, is_over_another: bool) -> bool:
    """A ceiling that was scanned from below looks like a floor, but no walls stand around it."""
    if np.count_nonzero(seen[:, 2] > -_EYE_LEVEL_M) < _MIN_RAISED_POINTS:
        return False
    if not is_over_another:
        return True
    x, y, _, _ = seen[np.abs(seen[:, 2]) < _EYE_LEVEL_M].T
    bearings_rad = np.arctan2(y, x)[np.hypot(x, y) < _WALLS_WITHIN_M]
    return len(np.unique(bearings_rad // _DIRECTION_RAD)) >= _WALLED_SHARE * _SECTORS


def directions_down(seen: np.ndarray) -> float:
    """In how many directions below the horizon a view has a return.

    NaN between close walls, whose points lie too far apart in angle for this to say anything.
    """
    if np.median(np.hypot(seen[:, 0], seen[:, 1])) < _CLOSE_M:
        return np.nan
    x, y, z, _ = seen[seen[:, 2] < 0].T
    bearings, dips = np.arctan2(y, x) // _DIRECTION_RAD, np.arctan2(-z, np.hypot(x, y))
    return len(np.unique(bearings + 2 * _SECTORS * (dips // _DIRECTION_RAD)))


def well_scanned(directions: np.ndarray) -> np.ndarray:
    """(N,) mask by `directions_down`. The patchy views from a cloud's rim attract any query."""
    known = directions[np.isfinite(directions)]
    usual = np.quantile(known, 0.9) if len(known) else 0
    return np.asarray(np.isnan(directions) | (directions >= _MIN_SCANNED_SHARE * usual))


def _is_on_wide_floor(spots: np.ndarray) -> np.ndarray:
    # Heights count double, so that a table is no part of the floor below it.
    pairs = KDTree(spots * [1, 1, 2]).query_pairs(_STRIDE_M, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(spots),) * 2)
    floors = connected_components(links, directed=False)[1]
    return np.asarray(np.bincount(floors)[floors] >= _MIN_FLOOR_SPOTS)


def _spread(spots: np.ndarray, spacing_m: float) -> np.ndarray:
    """In each cell of a grid, the spot nearest to its middle."""
    off_middle = np.hypot(*(spots[:, :2] % spacing_m - spacing_m / 2).T)
    spots = spots[np.argsort(off_middle, kind="stable")]
    # Cells are one metre high, so that each storey has its own.
    return _apart(spots[first_rows(spots / [spacing_m, spacing_m, 1], 1.0)], 0.7 * spacing_m)


def _apart(places: np.ndarray, gap_m: float) -> np.ndarray:
    """Each place, unless an earlier one that was kept is near."""
    kept = np.ones(len(places), bool)
    for first, second in sorted(KDTree(places).query_pairs(gap_m)):
        kept[second] &= not kept[first]
    return places[kept]
