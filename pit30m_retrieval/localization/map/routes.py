"""The map's trips as lines that can be followed. Positions are complex numbers, x + iy."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.localization.map.map_scale import scale_of

_LONGEST_STEP_PLACES = 4  # beyond it a trip has a gap, or a stray row


class Lines(NamedTuple):
    """All routes laid end to end along one axis, the arc, with a metre between two routes."""

    position: np.ndarray  # (N,) of the frames
    arc_m: np.ndarray  # (N,) ascending
    route: np.ndarray  # (N,) ascending
    tree: KDTree


class Routes:
    """A route is a run of one trip's frames, in row order. They are traced at their first use."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._database,)

    @property
    def place_m(self) -> float:
        return scale_of(self._database).place_m

    def join(self, position: np.ndarray, aim: np.ndarray) -> np.ndarray:
        """The arc beside each position on the route nearest to its aim; NaN if that is far."""
        lines = self._lines
        if len(lines.arc_m) < 2:
            return np.full(len(position), np.nan)
        frame = lines.tree.query(np.column_stack([aim.real, aim.imag]))[1]
        last = len(lines.route) - 1
        ends = (frame == last) | (lines.route[np.minimum(frame + 1, last)] != lines.route[frame])
        start = frame - ends
        tangent = self._tangent(start)
        along_m = ((position - lines.position[start]) / tangent).real
        arc_m, beside, _ = self.follow(lines.arc_m[start], along_m)
        return np.where(np.abs(beside - position) <= self.place_m, arc_m, np.nan)

    def follow(
        self, arc_m: np.ndarray, distance_m: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arc, position and tangent this far along. Past a route's end the arc is NaN, and
        the position lies straight ahead."""
        lines = self._lines
        route = lines.route[np.searchsorted(lines.arc_m, arc_m, side="right") - 1]
        first = np.searchsorted(lines.route, route)
        last = np.searchsorted(lines.route, route, side="right") - 1
        arc_m = arc_m + distance_m
        start = (np.searchsorted(lines.arc_m, arc_m, side="right") - 1).clip(first, last - 1)
        tangent = self._tangent(start)
        position = lines.position[start] + (arc_m - lines.arc_m[start]) * tangent
        within = (lines.arc_m[first] <= arc_m) & (arc_m <= lines.arc_m[last])
        return np.where(within, arc_m, np.nan), position, tangent

    def _tangent(self, start: np.ndarray) -> np.ndarray:
        step = self._lines.position[start + 1] - self._lines.position[start]
        return np.asarray(step / np.abs(step))

    @cached_property
    def _lines(self) -> Lines:
        trips = self._database.frames.trip_ids
        order = np.argsort(trips, kind="stable")
        position, trips = self._database.xy[order] @ np.array([1, 1j]), trips[order]
        moved = np.append(True, (np.diff(position) != 0) | (np.diff(trips) != 0))
        position, trips = position[moved], trips[moved]
        gap = np.abs(np.diff(position)) > _LONGEST_STEP_PLACES * self.place_m
        route = np.append(0, np.cumsum(gap | (np.diff(trips) != 0)))
        has_length = np.bincount(route)[route] > 1
        position, route = position[has_length], route[has_length]
        steps_m = np.where(np.diff(route) == 0, np.abs(np.diff(position)), 1.0)
        arc_m = np.append(0, np.cumsum(steps_m))[: len(route)]
        xy = np.column_stack([position.real, position.imag])
        return Lines(position, arc_m, route, KDTree(xy, balanced_tree=False))
