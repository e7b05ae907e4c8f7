"""Describing a map's frames and storing them as a database."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from filelock import FileLock, Timeout

from pit30m_retrieval.database.appending import fit_to_map
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.finishing import JUST_STORE, Finishing
from pit30m_retrieval.database.search.index_building import AUTO, check_index, code_bytes
from pit30m_retrieval.database.storage.inputs import non_finite_rows
from pit30m_retrieval.database.storage.parts import Parts
from pit30m_retrieval.database.storage.transaction import (
    check_destination,
    explain_write_errors,
    require_room,
)
from pit30m_retrieval.database.writer import DatabaseWriter, map_to_extend
from pit30m_retrieval.datamodules.encoding import EncodedBatch, ViewPlan, encode_batches
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.sharing import for_all_ranks, on_first_rank
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.intensity import scaled_for_map, with_recording_scales
from pit30m_retrieval.frames.splits import require_positions
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.map.map_encoder import ENCODER_FILE
from pit30m_retrieval.localization.saved_work import embed_missing
from pit30m_retrieval.mapping.adaptation.storing import add_adapted, plan_views
from pit30m_retrieval.mapping.reducing import as_in_map, fit_reduction
from pit30m_retrieval.models.checkpoint import fingerprint, save_checkpoint
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.reduction import REDUCTION

log = logging.getLogger(__name__)

_POSITION_BYTES = 24  # a frame's x, y and row number


@dataclass(frozen=True)
class Shard:
    """One of `count` jobs that share an export and need not run at the same time."""

    number: int = 0
    count: int = 1

    def rows(self, frame_count: int, batch_size: int) -> range:
        """Whole batches, so that the number of jobs changes neither the batches nor the result."""
        batches = -(-frame_count // batch_size)
        start, stop = (batches * edge // self.count for edge in (self.number, self.number + 1))
        return range(start * batch_size, min(stop * batch_size, frame_count))


_WHOLE = Shard()


def export_map(
    encoder: Encoder,
    frames: FrameTable,
    path: Path,
    loader: LoaderSettings,
    dtype: Literal["float32", "float16"] = "float32",
    overwrite: bool = False,
    *,
    append: bool = False,
    index: str = AUTO,
    dim: int | None = None,
    shard: Shard = _WHOLE,
    adapt: bool = False,
    seed: int = 0,
    finishing: Finishing = JUST_STORE,
) -> Database | None:
    """Write a database that carries its encoder, going on from where an earlier call stopped.

    All ranks call this, and get the result. Of several shards, the last to end gets it.
    """
    frames.require_sensor(encoder.sensor)
    require_positions(frames, "map frames")
    path = Path(path).expanduser().absolute()
    base = map_to_extend(path, append=append, overwrite=overwrite)
    frames = (
        with_recording_scales(frames)
        if base is None
        else scaled_for_map(frames, base.frames_at([0]))
    )
    views = plan_views(frames, encoder.sensor, adapt, seed, base)
    if base is not None:
        if dim not in (None, base.dim):
            raise UserError(f"the map at {path} has {base.dim} values a frame; leave dim out")
        encoder, dim = as_in_map(encoder, base), None
    stored_dtype = dtype if base is None else base.dtype
    recipe = fingerprint(encoder) + (f" {views.count} views {seed}" if views else "")
    recipe += f" reduced to {dim} {seed}" if dim else ""
    recipe += f" {loader.precision}" if loader.precision else ""
    parts = Parts(path, frames, recipe, stored_dtype, lenient=loader.on_unreadable == "skip")
    if for_all_ranks(parts.are_stored):
        return for_all_ranks(lambda: finishing.resume(Database.open(path), parts))
    check_destination(path, overwrite or append)
    if not parts.folder.exists() and (others := parts.of_other_exports()):
        log.warning("%s is from another encoder, table or dtype, and is not used", others[0])
    if dim:
        encoder = fit_reduction(encoder, frames, loader, dim, seed, parts.folder)
    record = _record_of(encoder)
    options: dict[str, Any] = {"overwrite": overwrite, "append": append, "index": index}
    everything, is_checked = range(len(frames)), False

    def embed(start: int, stop: int) -> Iterator[EncodedBatch]:
        """Stop at once at what the writer would refuse only at the end."""
        nonlocal is_checked
        label = "Embedding the map"
        for batch in encode_batches(encoder, frames, loader, label, start, stop, views):
            _require_finite(batch, frames, encoder)
            if not is_checked and len(made := batch.descriptors):
                stored_dim = (views.unpack(made)[0] if views else made).shape[-1]
                check_index(index, stored_dim, len(frames))
                missing = sum(map(len, parts.missing(everything)))
                require_room(path, _bytes_needed(frames, missing, made, stored_dtype, views))
                is_checked = True
            yield batch

    def open_writer() -> DatabaseWriter:
        return held.enter_context(
            DatabaseWriter(path, frames, encoder=record, dtype=dtype, **options)
        )

    def store(writer: DatabaseWriter) -> Database:
        if views:
            add_adapted(writer, parts.read, views, base, parts.folder)
        else:
            writer.add_parts(parts)
        if not append:
            save_checkpoint(writer.attach(ENCODER_FILE), encoder)
        return finishing.store(writer, parts, append=append)

    def store_if_last() -> Database | None:
        if not parts.missing(everything):
            with suppress(Timeout), FileLock(parts.folder / "storing.lock", timeout=0):
                if not parts.missing(everything):  # unless another shard has just stored them
                    return store(open_writer())
        return None

    with explain_write_errors(path), ExitStack() as held:
        # A shard takes the folder's lock only to store the map, so it makes the checks itself.
        writer = on_first_rank(open_writer) if shard.count == 1 else None
        if shard.count > 1 and base is not None:
            fit_to_map(base, frames, record)
        embed_missing(parts, shard.rows(len(frames), loader.batch_size), embed)
        return for_all_ranks(lambda: store(writer) if writer else store_if_last())


def _record_of(encoder: Encoder) -> dict[str, Any]:
    record = {"fingerprint": fingerprint(encoder), "name": encoder.name, "sensor": encoder.sensor}
    return record | ({REDUCTION: encoder.spec[REDUCTION]} if REDUCTION in encoder.spec else {})


def _require_finite(batch: EncodedBatch, frames: FrameTable, encoder: Encoder) -> None:
    if len(bad := non_finite_rows(batch.descriptors)):
        file = frames.row(int(batch.rows[batch.readable][bad[0]]))[encoder.sensor]
        raise UserError(
            f"the descriptor of {file} is NaN or infinite; check the encoder and its input"
        )


def _bytes_needed(
    frames: FrameTable, missing: int, made: np.ndarray, dtype: str, views: ViewPlan | None
) -> int:
    """For the descriptors that are still to be made, and the map's other files but its index."""
    values, value_bytes = made.shape[1], np.dtype(dtype).itemsize
    # Adapting copies all views as float16, and makes one descriptor a frame from them.
    adapting = 2 * values + values // views.count * value_bytes if views else 0
    others = len(frames) * (adapting + _POSITION_BYTES) + frames.columns.nbytes
    codes = code_bytes(len(frames), values // (views.count if views else 1), dtype, len(frames))
    return int(missing * values * value_bytes + others + codes)
