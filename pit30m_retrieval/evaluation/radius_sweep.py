"""What retrieval would score with other radii around the GPS fix."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.evaluation.metrics import MetricSettings, distance_m, error_row
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.localizer import Embedded


class RadiusSweep:
    """Searches each descriptor as it passes, so that none has to be kept."""

    def __init__(self, database: Database, queries: FrameTable, settings: MetricSettings) -> None:
        self.database = database
        self.queries = queries
        self.settings = settings
        self._gps_xy = queries.gps_xy
        self._matches = np.full((len(settings.gps_radii_m), len(queries)), -1)

    def watch(self, embedded: Embedded) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All ranks call this, and each searches a share of the rows."""
        own = slice(ranks.rank(), None, ranks.world_size())
        for rows, descriptors in embedded:
            near = self._gps_xy[rows[own]]
            found = [
                self.database.search(descriptors[own], 1, near, radius_m).indices[:, 0]
                for radius_m in self.settings.gps_radii_m
            ]
            for their_rows, theirs in ranks.gather((rows[own], found)):
                for matches, of_radius in zip(self._matches, theirs, strict=True):
                    matches[their_rows] = of_radius
            yield rows, descriptors

    def summarise(self) -> list[dict[str, Any]]:
        scored = np.isfinite(self.queries.xy).all(axis=1)
        matches = self._matches[:, scored, None]
        xy = np.where(matches >= 0, self.database.xy[matches[..., 0]], np.nan)
        return [
            {"radius_m": radius_m, **error_row(errors_m, self.settings)}
            for radius_m, errors_m in zip(
                self.settings.gps_radii_m, distance_m(xy, self.queries.xy[scored]), strict=True
            )
        ]
