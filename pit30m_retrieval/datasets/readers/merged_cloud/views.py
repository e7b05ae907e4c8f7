"""The scan that a spinning LiDAR would make at a place in the cloud."""

from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from pit30m_retrieval.datasets.readers.merged_cloud.tiles import Tile, groups
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.geometry.sight import look, outside, visible
from pit30m_retrieval.geometry.voxels import first_rows, label_voxels
from pit30m_retrieval.settings import FROM_CONF, Settings

_GROUP_M = 8.0  # the stands in such a square share one cut of the cloud
# Far points lie closer in angle than a sensor's rays, so they come from coarser voxels.
_LAYERS_UP_TO_M = {"fine": 12.0, "medium": 25.0, "coarse": np.inf}
_FINENESS = 2  # hidden points are found in bins of about a degree
_RAY_RAD = 0.015
_MIN_RANGE_M = 0.7  # what is nearer is mostly the trail of whoever carried the sensor

_Elevation = Annotated[float, Field(ge=-90, le=90)]


class VirtualSensor(Settings, conf="data/merged_cloud"):
    range_m: Annotated[float, Field(gt=1, le=200)] = FROM_CONF
    elevation_deg: tuple[_Elevation, _Elevation] = FROM_CONF

    @model_validator(mode="after")
    def _lowest_first(self) -> Self:
        if self.elevation_deg[0] >= self.elevation_deg[1]:
            raise ValueError("elevation_deg gives the lowest beam first, as in [-25,30]")
        return self

    def views(self, tile: Tile, stands: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each stand's row, and the (N, 4) points seen from it, in the world's axes."""
        if not len(stands):
            return
        limits_m = np.minimum(list(_LAYERS_UP_TO_M.values()), self.range_m + _GROUP_M).tolist()
        layers = list(map(tile.points, _LAYERS_UP_TO_M, limits_m))
        for rows in groups(label_voxels(stands.astype(np.float32), _GROUP_M, 2)[0]):
            centre = stands[rows].mean(axis=0).astype(np.float32)
            rings = [
                points.compress(outside(points, centre, near) & ~outside(points, centre, far), 0)
                for points, near, far in zip(layers, [0.0, *limits_m], limits_m, strict=False)
            ]
            around = np.vstack(rings)
            for row in rows.tolist():
                moved = look(around, make_pose(np.eye(3), -stands[row]), 360.0)
                yield row, self._scan(moved, around[:, 4])

    def _scan(self, points: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
        ranges_m, (low, high) = _ranges_m(points), np.sin(np.radians(self.elevation_deg)).tolist()
        in_reach = (ranges_m > _MIN_RANGE_M) & (ranges_m < self.range_m)
        in_beams = (points[:, 2] >= low * ranges_m) & (points[:, 2] <= high * ranges_m)
        kept = in_reach & in_beams
        seen = visible(points.compress(kept, axis=0), _FINENESS, radii_m.compress(kept))
        return seen.take(first_rows(seen[:, :3] / _ranges_m(seen)[:, None], _RAY_RAD), axis=0)


def _ranges_m(points: np.ndarray) -> np.ndarray:
    x, y, z = points[:, 0], points[:, 1], points[:, 2]
    return np.asarray(np.sqrt(x * x + y * y + z * z))
