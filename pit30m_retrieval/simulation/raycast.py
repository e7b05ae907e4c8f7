"""Rays against shapes, sped up by a grid of upright columns (Amanatides and Woo's traversal)."""

import math
from typing import Any, NamedTuple

import numpy as np

from pit30m_retrieval.simulation.noise import kernel, white_noise
from pit30m_retrieval.simulation.shapes import Form, Material

MISS = -1
GROUND = -2  # the plane z = 0

_FAR = 1e30  # the kernels are compiled on the promise that nothing is infinite
_FOLIAGE_GAP_SHARE = 0.35


class Hits(NamedTuple):
    range_m: np.ndarray  # (N,); the greatest range on a miss
    shape: np.ndarray  # (N,) index of the shape, or MISS or GROUND
    points: np.ndarray  # (N, 3)
    normals: np.ndarray  # (N, 3)


class Scene:
    """A `SHAPE` array standing on an endless ground plane."""

    def __init__(self, shapes: np.ndarray, cell_m: float = 4.0) -> None:
        self.shapes = shapes
        self._cell_m = float(cell_m)
        self._corner = shapes["low"][:, :2].min(axis=0)
        first, last = (
            ((shapes[side][:, :2] - self._corner) / cell_m).astype(np.int64)
            for side in ("low", "high")
        )
        columns, rows = last.max(axis=0) + 1
        self._tops_m = np.zeros((columns, rows))
        self._starts = np.zeros(columns * rows + 1, dtype=np.int64)
        self._members = np.empty((last - first + 1).prod(axis=1).sum(), dtype=np.int64)
        _fill_grid(shapes, first, last, self._tops_m, self._starts, self._members)

    def cast(self, origins: np.ndarray, directions: np.ndarray, max_range_m: float) -> Hits:
        """First hits of unit rays. Either argument is (N, 3), or (3,) if all rays share it."""
        origins, directions = (
            np.require(np.atleast_2d(rays), np.float64, ["C", "W"])
            for rays in (origins, directions)
        )
        count = np.broadcast_shapes(origins.shape, directions.shape)[0]
        hits = Hits(
            np.full(count, float(max_range_m)),
            np.full(count, MISS),
            np.empty((count, 3)),
            np.empty((count, 3)),
        )
        grid = (self._corner, self._cell_m, self._tops_m, self._starts, self._members)
        _cast(self.shapes, grid, self._tops_m.max(), origins, directions, hits)
        return hits

    def transient(self, hits: Hits) -> np.ndarray:
        """(N,) mask of the rays that ended on something that is not part of the city."""
        return (hits.shape >= 0) & self.shapes["transient"][np.maximum(hits.shape, 0)]


@kernel
def _fill_grid(
    shapes: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    tops_m: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
) -> None:
    """A counting sort: cell c's shapes become `members[starts[c] : starts[c + 1]]`."""
    rows = tops_m.shape[1]
    for index in range(len(shapes)):
        for column in range(first[index, 0], last[index, 0] + 1):
            for row in range(first[index, 1], last[index, 1] + 1):
                starts[column * rows + row] += 1
                tops_m[column, row] = max(tops_m[column, row], shapes[index].high[2])
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    for index in range(len(shapes)):
        for column in range(first[index, 0], last[index, 0] + 1):
            for row in range(first[index, 1], last[index, 1] + 1):
                starts[column * rows + row] -= 1
                members[starts[column * rows + row]] = index


@kernel
def _slab(low: float, high: float, origin: float, inverse: float) -> tuple[float, float]:
    to_low, to_high = (low - origin) * inverse, (high - origin) * inverse
    return min(to_low, to_high), max(to_low, to_high)


@kernel
def _reciprocal(value: float) -> float:
    return 1 / (value if abs(value) > 1e-12 else 1e-12)


@kernel
def _enter_round(
    solid: Any, origin: tuple, direction: tuple, box_near: float, box_far: float
) -> tuple[float, tuple]:
    """Range and unscaled normal where a ray enters a cylinder or an ellipsoid."""
    low, high = solid.low, solid.high
    # Scaled like this, the solid is a unit sphere, or a unit circle seen from above.
    sx, sy = 2 / (high[0] - low[0]), 2 / (high[1] - low[1])
    sz = 2 / (high[2] - low[2]) if solid.form == Form.ELLIPSOID.value else 0.0
    x, y = (origin[0] - low[0]) * sx - 1, (origin[1] - low[1]) * sy - 1
    z = (origin[2] - (low[2] + high[2]) / 2) * sz
    dx, dy, dz = direction[0] * sx, direction[1] * sy, direction[2] * sz
    square, linear = dx * dx + dy * dy + dz * dz + 1e-18, x * dx + y * dy + z * dz
    discriminant = linear * linear - square * (x * x + y * y + z * z - 1)
    root = math.sqrt(max(discriminant, 0.0))
    near, far = (-linear - root) / square, (-linear + root) / square
    cap = (0.0, 0.0, -direction[2])
    if discriminant < 0 or near > box_far + 1e-9 or far < box_near:
        return _FAR, cap
    if near < box_near - 1e-9:
        return box_near, cap
    x, y, z = x + near * dx, y + near * dy, z + near * dz
    is_foliage = solid.material == Material.FOLIAGE.value
    if is_foliage and white_noise(7 * x + 3 * z, 7 * y - 5 * z, solid.seed) < _FOLIAGE_GAP_SHARE:
        return _FAR, cap
    return near, (x * sx, y * sy, z * sz)


@kernel
def _cast(
    shapes: np.ndarray,
    grid: tuple,
    ceiling_m: float,
    origins: np.ndarray,
    directions: np.ndarray,
    hits: Hits,
) -> None:
    corner, cell_m, tops_m, starts, members = grid
    ranges_m, hit_shapes, points, normals = hits
    columns, rows = tops_m.shape
    for ray in range(len(ranges_m)):
        i, j = min(ray, len(origins) - 1), min(ray, len(directions) - 1)
        x, y, z = origins[i, 0], origins[i, 1], origins[i, 2]
        dx, dy, dz = directions[j, 0], directions[j, 1], directions[j, 2]
        per_x, per_y, per_z = _reciprocal(dx), _reciprocal(dy), _reciprocal(dz)
        best, found, normal = ranges_m[ray], MISS, (0.0, 0.0, 1.0)
        if 0 < -z * per_z < best:
            best, found = -z * per_z, GROUND

        in_x, out_x = _slab(corner[0], corner[0] + columns * cell_m, x, per_x)
        in_y, out_y = _slab(corner[1], corner[1] + rows * cell_m, y, per_y)
        enter = max(max(in_x, in_y), 0.0)
        end = min(min(out_x, out_y), _slab(0.0, ceiling_m, z, per_z)[1])
        column = min(max(int((x + enter * dx - corner[0]) / cell_m), 0), columns - 1)
        row = min(max(int((y + enter * dy - corner[1]) / cell_m), 0), rows - 1)
        next_x = (corner[0] + (column + (per_x > 0)) * cell_m - x) * per_x
        next_y = (corner[1] + (row + (per_y > 0)) * cell_m - y) * per_y

        while enter < min(best, end) and 0 <= column < columns and 0 <= row < rows:
            leave = min(next_x, next_y)
            if z + min(enter * dz, leave * dz) <= tops_m[column, row]:
                cell = column * rows + row
                for member in range(starts[cell], starts[cell + 1]):
                    solid = shapes[members[member]]
                    in_x, out_x = _slab(solid.low[0], solid.high[0], x, per_x)
                    in_y, out_y = _slab(solid.low[1], solid.high[1], y, per_y)
                    in_z, out_z = _slab(solid.low[2], solid.high[2], z, per_z)
                    near, far = max(max(in_x, in_y), in_z), min(min(out_x, out_y), out_z)
                    if near > far or far <= 0 or near >= best:
                        continue
                    if solid.form != Form.BOX.value:
                        near, face = _enter_round(solid, (x, y, z), (dx, dy, dz), near, far)
                    elif near == in_x:
                        face = (-per_x, 0.0, 0.0)
                    else:
                        face = (0.0, -per_y, 0.0) if near == in_y else (0.0, 0.0, -per_z)
                    if 0 < near < best:
                        best, found, normal = near, members[member], face
            enter = leave
            if next_x < next_y:
                column, next_x = column + (1 if per_x > 0 else -1), next_x + cell_m * abs(per_x)
            else:
                row, next_y = row + (1 if per_y > 0 else -1), next_y + cell_m * abs(per_y)

        ranges_m[ray], hit_shapes[ray] = best, found
        scale = 1 / math.sqrt(normal[0] * normal[0] + normal[1] * normal[1] + normal[2] * normal[2])
        for axis in range(3):
            points[ray, axis] = origins[i, axis] + best * directions[j, axis]
            normals[ray, axis] = normal[axis] * scale
