"""Embed a table's map frames and store them; or add geometry to a stored map, or verify it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from pit30m_retrieval.config.record import remove_later_steps, write_config
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.finishing import Finishing
from pit30m_retrieval.database.interchange.npy_descriptors import import_map
from pit30m_retrieval.database.writer import map_to_extend
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.launch import launch
from pit30m_retrieval.distributed.sharing import for_all_ranks, on_first_rank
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
from pit30m_retrieval.mapping.reducing import as_in_map
from pit30m_retrieval.mapping.temporary import MapForm
from pit30m_retrieval.models.encoder import Encoder, build_encoder
from pit30m_retrieval.models.reduction import REDUCTION
from pit30m_retrieval.settings import UserPath, flatten, require_one_of

# The confidence check should cost little beside the export, and shows nothing with fewer views.
_FRAMES_PER_CHECKED_VIEW, _FEWEST_CHECKED_VIEWS = 10, 10


class ExportJob(EncoderJob, MapForm):
    database: UserPath | None
    descriptors: UserPath | None
    refine: dict[str, Any]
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
        exported = launch(partial(_add_geometry, job), job.trainer)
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
    if job.descriptors and job.dim:
        raise UserError("dim= becomes part of the map's encoder, so it needs checkpoint= or model=")
    if job.descriptors and job.shards > 1:
        raise UserError("descriptors= leaves nothing to embed, so give it to one job, not shards")


def _add_geometry(job: ExportJob) -> Exported | None:
    sources = (job.checkpoint, job.model, job.descriptors, job.data.path, job.adapt, job.dim)
    if not job.database or any(sources) or not each_method(job.refine):
        raise UserError(
            "export database= adds geometry to a stored map, so it takes refine= and no frames or "
            "encoder; to add frames, use append=true output_dir=..."
        )
    database = keep_geometry(job.refine, Database.open(job.database))
    on_first_rank(partial(write_config, job.database, "export geometry", job))
    return Exported(database) if ranks.rank() == 0 else None


def _export(job: ExportJob) -> Exported | None:
    base = map_to_extend(job.output_dir, append=job.append, overwrite=job.overwrite)
    table = job.data.read(None if base is None else base.crs)
    frames = map_frames(table, job.data.split)
    check_refinement(job.refine, frames)
    encoder = _encoder(job, frames, base) if job.descriptors is None else None
    # The map names its refinement from the start, so it never passes for one without any.
    finishing = Finishing(missing_records(job.refine, base), more_follows=True)
    if (stored := _store(job, table, frames, encoder, finishing)) is None:
        return Exported(None) if ranks.rank() == 0 else None
    on_first_rank(lambda: _record_settings(job, stored))
    with_geometry = keep_geometry(job.refine, stored)
    database = on_first_rank(lambda: _checked(job, frames, encoder, with_geometry))
    finishing.done()
    added = stored.manifest.segments[-1]["rows"]
    return None if database is None else Exported(database, added, len(frames) - added)


def _record_settings(job: ExportJob, database: Database) -> None:
    count = len(database.manifest.segments)
    if not job.append and count == 1:
        remove_later_steps(job.output_dir, "export")
    write_config(job.output_dir, f"export {count}" if job.append else "export", job)


def _checked(
    job: ExportJob, frames: FrameTable, encoder: Encoder | None, database: Database
) -> Database:
    if not job.check_map:
        return database
    database = with_map_check(database, frames)
    views = min(len(database) // _FRAMES_PER_CHECKED_VIEW, CHECKED_VIEWS)
    # At an append, the recordings of the earlier frames may be gone.
    if encoder is None or job.append or views < _FEWEST_CHECKED_VIEWS:
        return database
    refiner = build_refiner(spec_for(job.refine, encoder.sensor, fusing=True), database)
    localizer = Localizer(database, as_in_map(encoder, database), SearchSettings(), refiner)
    return with_confidence_check(localizer, views)


def _store(
    job: ExportJob,
    table: FrameTable,
    frames: FrameTable,
    encoder: Encoder | None,
    finishing: Finishing,
) -> Database | None:
    options = {name: getattr(job, name) for name in ("dtype", "overwrite", "append", "index")}
    options["finishing"] = finishing
    if encoder is not None:
        options |= {name: getattr(job, name) for name in ("adapt", "seed", "dim")}
        options["shard"] = Shard(job.shard, job.shards)
        return export_map(encoder, frames, job.output_dir, job.loader, **options)
    assert job.descriptors is not None
    return for_all_ranks(
        partial(import_map, job.descriptors, table, job.output_dir, job.data.split, **options)
    )


def _encoder(job: ExportJob, frames: FrameTable, base: Database | None) -> Encoder:
    """An append keeps the map's own fit: one on the new frames would make another encoder."""
    if base is not None and not job.checkpoint and (base.encoder or not job.model):
        stored = encoder_of(base, job.trust_code)
        spec = {name: value for name, value in stored.spec.items() if name != REDUCTION}
        if not job.model or (not stored.learns and build_encoder(job.model).spec == spec):
            return stored.to(job.trainer.device)
    return job.make_encoder(frames)
