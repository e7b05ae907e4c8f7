"""What `eval` and `localize` have in common."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from pit30m_retrieval.cli.jobs import InferenceJob, UserPath
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.localization.export import encoder_of
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.predictions import PoseFormat
from pit30m_retrieval.localization.refinement.choice import build_refiner, spec_for
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.localization.tracking import TrackSettings
from pit30m_retrieval.models.encoder import Encoder


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


# Several are fused.
UserPaths = Annotated[tuple[UserPath, ...], BeforeValidator(_as_list)]


class LocalizingJob(InferenceJob):
    database: UserPaths
    search: SearchSettings
    refine: dict[str, Any]
    track: TrackSettings
    pose_files: Annotated[tuple[PoseFormat, ...], BeforeValidator(_as_list)]

    def open_localizers(self) -> list[Localizer]:
        databases = [Database.open(path) for path in self.database]
        return self.localizers([(one, encoder_of(one, self.trust_code)) for one in databases])

    def localizers(self, maps: Sequence[tuple[Database, Encoder]]) -> list[Localizer]:
        localizers = []
        for database, encoder in maps:
            refiner = build_refiner(spec_for(self.refine, encoder.sensor, len(maps) > 1), database)
            on_device = encoder.to(self.trainer.device)
            localizers.append(Localizer(database, on_device, self.search, refiner))
        return localizers
