"""Embed a table's map frames and store them; or add geometry to a stored map, or verify it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveInt

from pit30m_retrieval.config.record import remove_later_steps, write_config
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.finishing import Finishing
from pit30m_retrieval.database.interchange.npy_descriptors import import_map
from pit30m_retrieval.database.writer import map_to_extend
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.launch import launch
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import map_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.jobs.base import EncoderJob
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.map.map_encoder import encoder_of
from pit30m_retrieval.localization.refinement.choice import (
    build_refiner,
    check_refinement,
    each_method,
    keep_geometry,
    missing_records,
    spec_for,
)
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.confidence_check import CHECKED_VIEWS, with_confidence_check
from pit30m_retrieval.mapping.export import Shard, export_map
from pit30m_retrieval.mapping.map_check import with_map_check
from pit30m_retrieval.models.encoder import Encoder, build_encoder
from pit30m_retrieval.settings import UserPath, flatten, require_one_of

# The confidence check should cost little beside the export, and shows nothing with fewer views.
_FRAMES_PER_CHECKED_VIEW, _FEWEST_CHECKED_VIEWS = 10, 10


class ExportJob(EncoderJob):
    database: UserPath | None
    descriptors: UserPath | None
    refine: dict[str, Any]
    dtype: Literal["float32", "float16"]
    index: str
    adapt: bool
    check_map: bool
    overwrite: bool
    append: bool
    verify: bool
    shards: PositiveInt
    shard: NonNegativeInt

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ExportJob":
        """Adding geometry and verifying need no frames."""
        given = dict(flatten(config))
        if given.get("data.path") is None and (
            given.get("database") or given.get("verify") is True
        ):
            config = config | {"data": DataSource(path="")}
        return cls.parse(config)


@dataclass(frozen=True)
class Exported:
    database: Database | None  # None while other shards are still at work
    added: int = 0
    unreadable: int = 0


def run(job: ExportJob) -> Exported | None:
    """The first rank gets the result."""
    if job.database:
        exported: Exported | None = Exported(_add_geometry(job))
    elif not job.data.path:
        exported = Exported(Database.open(job.output_dir))
    else:
        _check(job)
        exported = launch(partial(_export, job), job.trainer)
    if job.verify and exported and exported.database is not None:
        exported.database.verify()
    return exported


def _check(job: ExportJob) -> None:
    if not job.append or job.checkpoint or job.model or job.descriptors:
        require_one_of(job, "checkpoint", "model", "descriptors")
    if job.shard >= job.shards:
        raise UserError(f"shard={job.shard} must be below shards={job.shards}; they count from 0")
    if job.descriptors and job.adapt:
        raise UserError("adapt=true embeds views of the frames, so it needs checkpoint= or model=")
    if job.descriptors and job.shards > 1:
        raise UserError("descriptors= leaves nothing to embed, so give it to one job, not shards")


def _add_geometry(job: ExportJob) -> Database:
    sources = (job.checkpoint, job.model, job.descriptors, job.data.path, job.adapt)
    if not job.database or any(sources) or not each_method(job.refine):
        raise UserError(
            "export database= adds geometry to a stored map, so it takes refine= and no frames or "
            "encoder; to add frames, use append=true output_dir=..."
        )
    database = keep_geometry(job.refine, Database.open(job.database))
    write_config(job.database, "export geometry", job)
    return database


def _export(job: ExportJob) -> Exported | None:
    base = map_to_extend(job.output_dir, append=job.append, overwrite=job.overwrite)
    table = job.data.read(None if base is None else base.crs)
    frames = map_frames(table, job.data.split)
    check_refinement(job.refine, frames)
    database = _store(job, table, frames, base)
    if database is None:
        return Exported(None) if ranks.rank() == 0 else None
    added = database.manifest.segments[-1]["rows"]
    return Exported(database, added, len(frames) - added)


def _finish(
    job: ExportJob, frames: FrameTable, encoder: Encoder | None, database: Database
) -> Database:
    count = len(database.manifest.segments)
    if not job.append and count == 1:
        remove_later_steps(job.output_dir, "export")
    write_config(job.output_dir, f"export {count}" if job.append else "export", job)
    database = keep_geometry(job.refine, database)
    if not job.check_map:
        return database
    database = with_map_check(database, frames)
    views = min(len(database) // _FRAMES_PER_CHECKED_VIEW, CHECKED_VIEWS)
    # At an append, the recordings of the earlier frames may be gone.
    if encoder is None or job.append or views < _FEWEST_CHECKED_VIEWS:
        return database
    refiner = build_refiner(spec_for(job.refine, encoder.sensor, fusing=True), database)
    return with_confidence_check(Localizer(database, encoder, SearchSettings(), refiner), views)


def _store(
    job: ExportJob, table: FrameTable, frames: FrameTable, base: Database | None
) -> Database | None:
    encoder = _encoder(job, frames, base) if job.descriptors is None else None
    options = {name: getattr(job, name) for name in ("dtype", "overwrite", "append", "index")}
    # The map names its refinement from the start, so it never passes for one without any.
    finish = partial(_finish, job, frames, encoder)
    options["finishing"] = Finishing(missing_records(job.refine, base), finish)
    if encoder is not None:
        options |= {"shard": Shard(job.shard, job.shards), "adapt": job.adapt, "seed": job.seed}
        return export_map(encoder, frames, job.output_dir, job.loader, **options)
    if ranks.rank() > 0 or job.descriptors is None:
        return None
    return import_map(job.descriptors, table, job.output_dir, job.data.split, **options)


def _encoder(job: ExportJob, frames: FrameTable, base: Database | None) -> Encoder:
    """An append keeps the map's own fit: one on the new frames would make another encoder."""
    if base is not None and not job.checkpoint and (base.encoder or not job.model):
        stored = encoder_of(base, job.trust_code)
        if not job.model or (not stored.learns and build_encoder(job.model).spec == stored.spec):
            return stored.to(job.trainer.device)
    return job.make_encoder(frames)
