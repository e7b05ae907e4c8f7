"""The settings that say how a table's queries are localized, and the localizers that they give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.interchange.npy_descriptors import read_queries
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed.launch import Hardware
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import query_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.localizer import Embedded, Localizer, open_map
from pit30m_retrieval.localization.map.map_encoder import encoder_of
from pit30m_retrieval.localization.refinement.choice import (
    build_refiner,
    check_refinement,
    spec_for,
)
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.localization.tracking.filter import TrackSettings
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.settings import FROM_CONF, OneOrMore, Settings, UserPath


class InferenceSettings(Settings, conf="_run"):
    data: DataSource
    loader: LoaderSettings = LoaderSettings()
    trainer: Hardware = Hardware()
    trust_code: bool = FROM_CONF


class LocalizingSettings(InferenceSettings):
    database: Annotated[tuple[UserPath, ...], OneOrMore] = ()  # several are fused
    descriptors: UserPath | None = None
    search: SearchSettings = SearchSettings()
    refine: dict[str, Any] = {"method": "none"}  # noqa: RUF012 (pydantic copies it)
    track: TrackSettings = TrackSettings()

    def open_maps(self, exact: bool = False) -> tuple[list[Localizer], FrameTable, Embedded | None]:
        """The databases' localizers, the queries, and their descriptors if those are given.

        With `exact`, the maps' indexes are not used.
        """
        databases = [open_map(path) for path in self.database]
        databases = [*map(_without_index, databases)] if exact else databases
        if self.descriptors and len(databases) > 1:
            raise UserError("descriptors= belongs to one database; a fusion needs the encoders")
        encoders = [
            None if self.descriptors else encoder_of(one, self.trust_code).to(self.trainer.device)
            for one in databases
        ]
        table, embedded = self.data.read(databases[0].crs), None
        if self.descriptors:
            queries, given = read_queries(self.descriptors, table, databases[0], self.data.split)
            embedded = [(np.arange(len(queries)), given)]
        else:
            queries = query_frames(table, self.data.split)
        if len(databases) == 1:
            check_refinement(self.refine, queries)
        return self.localizers(list(zip(databases, encoders, strict=True))), queries, embedded

    def localizers(self, maps: Sequence[tuple[Database, Encoder | None]]) -> list[Localizer]:
        localizers = []
        for database, encoder in maps:
            localizer = Localizer(database, encoder, self.search)
            spec = spec_for(self.refine, localizer.sensor, fusing=len(maps) > 1)
            localizer.refiner = build_refiner(spec, database)
            localizers.append(localizer)
        return localizers


def _without_index(database: Database) -> Database:
    segments = [{key: one[key] for key in ("folder", "rows")} for one in database.manifest.segments]
    return Database(database.path, replace(database.manifest, segments=segments))
