"""What `eval` and `localize` have in common."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from pit30m_retrieval.cli.jobs import InferenceJob, UserPath
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.interchange.npy_descriptors import read_queries
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import query_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.localizer import Embedded, Localizer
from pit30m_retrieval.localization.map_encoder import encoder_of
from pit30m_retrieval.localization.predictions import PoseFormat
from pit30m_retrieval.localization.refinement.choice import (
    build_refiner,
    check_refinement,
    spec_for,
)
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.localization.tracking.filter import TrackSettings
from pit30m_retrieval.models.encoder import Encoder


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


# Several are fused.
UserPaths = Annotated[tuple[UserPath, ...], BeforeValidator(_as_list)]


class LocalizingJob(InferenceJob):
    database: UserPaths
    descriptors: UserPath | None
    search: SearchSettings
    refine: dict[str, Any]
    track: TrackSettings
    pose_files: Annotated[tuple[PoseFormat, ...], BeforeValidator(_as_list)]

    def open_maps(self) -> tuple[list[Localizer], FrameTable, Embedded | None]:
        """The databases' localizers, the queries, and their descriptors if those are given."""
        databases = [Database.open(path) for path in self.database]
        if self.descriptors and len(databases) > 1:
            raise UserError("descriptors= belongs to one database; a fusion needs the encoders")
        encoders = [
            None if self.descriptors else encoder_of(one, self.trust_code) for one in databases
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
            on_device = encoder.to(self.trainer.device) if encoder else None
            localizer = Localizer(database, on_device, self.search)
            spec = spec_for(self.refine, localizer.sensor, fusing=len(maps) > 1)
            localizer.refiner = build_refiner(spec, database)
            localizers.append(localizer)
        return localizers
