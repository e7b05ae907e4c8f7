"""The localizer: a database, the encoder that made it, and how to search."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.inputs import as_positions
from pit30m_retrieval.datamodules.encoding import EncodedBatch, encode_batches
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import as_image, as_points
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.estimates import Estimate, Estimates, Outcome
from pit30m_retrieval.localization.export import encoder_of
from pit30m_retrieval.localization.retrieval import SearchSettings, retrieve
from pit30m_retrieval.models.encoder import Encoder, UnusableReadingError
from pit30m_retrieval.ranks import choose_device

# A global search reads the whole map, so queries are searched many at a time.
_QUERIES_PER_SEARCH = 2048


class Localizer:
    def __init__(self, database: Database, encoder: Encoder, search: SearchSettings) -> None:
        self.database = database
        self.encoder = encoder
        self.search = search

    @classmethod
    def open(
        cls,
        path: str | Path,
        *,
        radius_m: float = 20.0,
        when_empty: str = "miss",
        device: str = "auto",
        trust_code: bool = False,
    ) -> "Localizer":
        """Open a database written by `export`. The radius applies to calls that pass `gps`."""
        search = SearchSettings.parse({"radius_m": radius_m, "when_empty": when_empty})
        database = Database.open(path)
        return cls(database, encoder_of(database, trust_code).to(choose_device(device)), search)

    def localize(
        self,
        image: ArrayLike | None = None,
        points: ArrayLike | None = None,
        gps: ArrayLike | None = None,
    ) -> Estimate:
        """Localize one frame.

        `image` is (H, W, 3) RGB or (H, W) grey. `points` is (N, 3) or (N, 4) in the sensor's
        frame. `gps` is (x, y) in the map's coordinates, and restricts the search.
        """
        sensor = self.encoder.sensor
        given = image if sensor == "image" else points
        if given is None:
            argument = "image" if sensor == "image" else "points"
            raise UserError(f"this map was made with {self.encoder.name}, which needs {argument}=")
        gps_xy = None if gps is None else as_positions(gps, "gps", single_row=True)
        reading = as_image(given) if sensor == "image" else as_points(given)
        try:
            inputs = self.encoder.preprocess(reading)[None]
        except UnusableReadingError:
            return Estimates.unanswered(1, 1, Outcome.UNREADABLE).one(0, sensor)
        descriptors = self.encoder.describe(inputs)
        return retrieve(self.database, sensor, descriptors, gps_xy, self.search).one(0, sensor)

    def localize_frames(self, queries: FrameTable, loader: LoaderSettings) -> Estimates:
        """Localize every row of a table. Its positions, if it has any, are never read."""
        require_gps(queries, self.search)
        if self.search.mode == "gps":
            require_same_coordinates(queries, self.database)
        estimates = Estimates.unanswered(len(queries), self.search.candidates, Outcome.UNREADABLE)
        batches = encode_batches(self.encoder, queries, loader, "Localizing")
        for rows, descriptors in _readable_chunks(batches, loader.batch_size):
            gps_xy = queries.gps_xy[rows] if self.search.mode == "gps" else None
            found = retrieve(self.database, self.encoder.sensor, descriptors, gps_xy, self.search)
            estimates.put(rows, found)
        return estimates


def require_gps(queries: FrameTable, search: SearchSettings) -> None:
    if search.mode == "gps" and not queries.has("gps_x", "gps_y"):
        raise UserError(
            f"search=gps needs a fix for the queries, and {queries.source} has none; "
            "add gps_x and gps_y (or gps_lat and gps_lon), or use search=global"
        )


def require_same_coordinates(queries: FrameTable, database: Database) -> None:
    if queries.crs and not database.crs:
        raise UserError(
            f"{queries.source} is in latitude and longitude, but the map does not name its "
            "projection; give the queries in the map's metres, or export it with a `crs` column"
        )
    if queries.crs and queries.crs != database.crs:
        raise UserError(
            f"{queries.source} is projected into {queries.crs}, and the map into {database.crs}; "
            "read the queries with the map's projection"
        )


def _readable_chunks(
    batches: Iterator[EncodedBatch], batch_size: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    useful = (batch for batch in batches if batch.readable.any())
    while chunk := list(islice(useful, 1 + _QUERIES_PER_SEARCH // batch_size)):
        rows = np.concatenate([batch.rows[batch.readable] for batch in chunk])
        yield rows, np.concatenate([batch.descriptors for batch in chunk])
