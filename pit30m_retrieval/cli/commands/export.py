from pathlib import Path
from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveInt

from pit30m_retrieval.cli.jobs import EncoderJob, UserPath, run_on_ranks
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.interchange.npy_descriptors import import_map
from pit30m_retrieval.database.writer import map_to_extend
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import map_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.map_encoder import encoder_of
from pit30m_retrieval.localization.refinement.choice import (
    check_refinement,
    each_method,
    keep_geometry,
)
from pit30m_retrieval.mapping.export import Shard, export_map
from pit30m_retrieval.models.encoder import Encoder, build_encoder


class ExportJob(EncoderJob):
    database: None  # with one, `run` only adds geometry, and makes no job
    descriptors: UserPath | None
    refine: dict[str, Any]
    dtype: Literal["float32", "float16"]
    index: str
    overwrite: bool
    append: bool
    verify: bool
    shards: PositiveInt
    shard: NonNegativeInt


def run(config: dict[str, Any]) -> None:
    if (stored := config["database"]) is not None:
        _add_geometry(Path(str(stored)).expanduser(), config)
        return
    if config["verify"] is True and config["data"].get("path") is None:
        _verify(Database.open(Path(str(config["output_dir"]))))
        return
    job = ExportJob.parse(config)
    if not job.append or job.checkpoint or job.model or job.descriptors:
        job.require_one_of("checkpoint", "model", "descriptors")
    if job.shard >= job.shards:
        raise UserError(f"shard={job.shard} must be below shards={job.shards}; they count from 0")
    if job.descriptors and job.shards > 1:
        raise UserError(
            "descriptors= leaves nothing to describe, so give it to one job, not shards"
        )
    run_on_ranks(_export, job, job.trainer)


def _add_geometry(path: Path, config: dict[str, Any]) -> None:
    sources = (config.get(name) for name in ("checkpoint", "model", "descriptors"))
    if any(sources) or config["data"].get("path") or not each_method(config["refine"]):
        raise UserError(
            "export database= adds geometry to a stored map, so it takes refine= and no frames or "
            "encoder; to add frames, use append=true output_dir=..."
        )
    database = keep_geometry(config["refine"], Database.open(path))
    print(f"{path} holds the geometry of its {len(database)} frames")
    if config["verify"] is True:
        _verify(database)


def _export(job: ExportJob) -> None:
    base = map_to_extend(job.output_dir, append=job.append, overwrite=job.overwrite)
    table = job.data.read(None if base is None else base.crs)
    frames = map_frames(table, job.data.split)
    check_refinement(job.refine, frames)
    database = _store(job, table, frames, base)
    if database is None:
        if ranks.rank() == 0:
            print(f"Shard {job.shard} is done; the last of the {job.shards} to end stores the map")
        return
    added = database.manifest.segments[-1]["rows"]
    total = f", which now holds {len(database)}" if job.append else ""
    print(f"Stored {added} frames of {database.dim} values in {job.output_dir}{total}")
    if skipped := len(frames) - added:
        print(f"{skipped} map frames could not be read, and were left out")
    database = keep_geometry(job.refine, database)
    if job.verify:
        _verify(database)
    else:
        _print_indexes(database)


def _store(
    job: ExportJob, table: FrameTable, frames: FrameTable, base: Database | None
) -> Database | None:
    options: dict[str, Any] = job.model_dump(include={"dtype", "overwrite", "append", "index"})
    if job.descriptors is None:
        encoder, shard = _encoder(job, frames, base), Shard(job.shard, job.shards)
        return export_map(encoder, frames, job.output_dir, job.loader, shard=shard, **options)
    if ranks.rank() > 0:
        return None
    return import_map(job.descriptors, table, job.output_dir, job.data.split, **options)


def _encoder(job: ExportJob, frames: FrameTable, base: Database | None) -> Encoder:
    """An append keeps the map's own fit: one on the new frames would make another encoder."""
    if base is not None and not job.checkpoint and (base.encoder or not job.model):
        stored = encoder_of(base, job.trust_code)
        if not job.model or (not stored.learns and build_encoder(job.model).spec == stored.spec):
            return stored.to(job.trainer.device)
    return job.make_encoder(frames)


def _verify(database: Database) -> None:
    database.verify()
    print(f"Every file in {database.path} matches its checksum ({len(database)} frames)")
    _print_indexes(database)


def _print_indexes(database: Database) -> None:
    for record in database.indexes:
        print(f"Global search uses {record}")
