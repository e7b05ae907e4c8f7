"""Finding frames that stand in a given geographic relation to an anchor.

A draw looks at a bounded number of frames from the anchor's neighbourhood, so the cost grows
linearly with the table, also where a parked vehicle piles frames on one spot.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from pit30m_retrieval.datamodules.grid import Keep, grid_of_areas, grid_of_cells

MAX_CANDIDATES = 4096


class Places(NamedTuple):
    xy: np.ndarray  # (N, 2) float64
    yaw_rad: np.ndarray  # (N,), NaN where unknown
    trip: np.ndarray  # (N,) integers
    area: np.ndarray  # (N,) integers; partners share one


class Relation(NamedTuple):
    min_m: float
    max_m: float  # may be infinite
    max_turn_rad: float = math.inf
    other_trip: bool = False
    same_area: bool = False


class PartnerFinder:
    def __init__(self, places: Places, relation: Relation, keep: Keep) -> None:
        self.places = places
        self.relation = relation
        if relation.same_area and math.isinf(relation.max_m):
            self._grid = grid_of_areas(places.area, keep)
        else:
            self._grid = grid_of_cells(places.xy, relation.max_m, keep)

    def draw(self, anchors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """(len(anchors), count) random partners: repeated if too few, and -1 if there is none."""
        chance = rng.random((len(anchors), 2))
        drawn: np.ndarray = _draw(self.places, self.relation, *self._grid, anchors, count, chance)
        return drawn

    def holds(self, anchors: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(len(anchors), len(others)) mask of the pairs that stand in the relation."""
        mask: np.ndarray = holds(self.places, self.relation, anchors, others)
        return mask


@numba.njit(cache=True, inline="always")
def _holds(places: Places, relation: Relation, anchor: int, other: int) -> bool:
    east = places.xy[anchor, 0] - places.xy[other, 0]
    north = places.xy[anchor, 1] - places.xy[other, 1]
    if anchor == other or not relation.min_m**2 <= east**2 + north**2 <= relation.max_m**2:
        return False
    if relation.other_trip and places.trip[anchor] == places.trip[other]:
        return False
    if relation.same_area and places.area[anchor] != places.area[other]:
        return False
    turn = abs(places.yaw_rad[anchor] - places.yaw_rad[other])
    return not (turn > relation.max_turn_rad and 2 * np.pi - turn > relation.max_turn_rad)


@numba.njit(cache=True, nogil=True)
def holds(
    places: Places, relation: Relation, anchors: np.ndarray, others: np.ndarray
) -> np.ndarray:
    mask = np.empty((len(anchors), len(others)), np.bool_)
    for row in range(len(anchors)):
        for column in range(len(others)):
            mask[row, column] = _holds(places, relation, anchors[row], others[column])
    return mask


@numba.njit(cache=True, nogil=True)
def _draw(
    places: Places,
    relation: Relation,
    cell_of: np.ndarray,
    order: np.ndarray,
    sorted_cells: np.ndarray,
    cells_across: int,
    anchors: np.ndarray,
    count: int,
    chance: np.ndarray,
) -> np.ndarray:
    drawn = np.full((len(anchors), count), -1, np.int64)
    starts, sizes = np.empty(3, np.int64), np.empty(3, np.int64)
    for row, anchor in enumerate(anchors):
        if row == 0 or cell_of[anchor] != cell_of[anchors[row - 1]]:
            for strip in range(3):
                middle = cell_of[anchor] + (strip - 1) * cells_across
                starts[strip] = np.searchsorted(sorted_cells, middle - 1)
                sizes[strip] = np.searchsorted(sorted_cells, middle + 2) - starts[strip]
        total = sizes.sum()
        # A stride with no factor in common with the total visits each candidate once.
        position, stride = int(chance[row, 0] * total), int(chance[row, 1] * total) + 1
        while math.gcd(stride, total) != 1:
            stride += 1
        found = 0
        for _ in range(min(total, MAX_CANDIDATES)):
            if found == count:
                break
            position = (position + stride) % total
            strip, offset = 0, position
            while offset >= sizes[strip]:
                offset -= sizes[strip]
                strip += 1
            other = order[starts[strip] + offset]
            if _holds(places, relation, anchor, other):
                drawn[row, found] = other
                found += 1
        if found:
            for repeat in range(found, count):
                drawn[row, repeat] = drawn[row, repeat % found]
    return drawn
