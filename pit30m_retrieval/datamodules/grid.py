"""A spatial index of plain arrays, so that it can be mapped from disk."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Keep = Callable[[object, Callable[[], np.ndarray]], np.ndarray]  # as `FrameTable.kept`


class Grid(NamedTuple):
    """All frames within a cell's width of one lie in the 3 x 3 block of cells around it."""

    cell_of: np.ndarray  # (N,) each frame's cell, counted strip by strip
    order: np.ndarray  # (N,) the frames, sorted by cell
    sorted_cells: np.ndarray  # (N,)
    cells_across: int  # in a strip

    def around(self, row: int) -> np.ndarray:
        middles = self.cell_of[row] + np.array([[-1], [0], [1]]) * self.cells_across
        spans = self.sorted_cells.searchsorted(middles + np.array([-1, 2]))
        return np.concatenate([self.order[start:stop] for start, stop in spans])


def grid_of_cells(xy: np.ndarray, width_m: float, keep: Keep) -> Grid:
    width_m = max(width_m, 0.01)
    x, y = xy.T
    left, bottom, top = keep("extent", lambda: np.array([x.min(), y.min(), y.max()]))
    across = int((top - bottom) / width_m) + 3

    def cells() -> np.ndarray:
        strips = ((x - left) / width_m).astype(np.int64) * across
        return np.asarray(strips + ((y - bottom) / width_m).astype(np.int64))

    return _sorted(("cells", float(width_m)), cells, across, keep)


def grid_of_areas(areas: np.ndarray, keep: Keep) -> Grid:
    """Each area is a cell of its own, with no neighbours."""
    across = 3
    return _sorted(("areas", areas), lambda: areas.astype(np.int64) * across**2, across, keep)


def _sorted(name: object, cells: Callable[[], np.ndarray], across: int, keep: Keep) -> Grid:
    cell_of = keep((name, "of frames"), cells)
    order = keep((name, "order"), lambda: np.argsort(cell_of, kind="stable"))
    return Grid(cell_of, order, keep((name, "sorted"), lambda: cell_of[order]), across)
