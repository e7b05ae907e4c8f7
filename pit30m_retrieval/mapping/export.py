"""Describing a map's frames and storing them as a database."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from filelock import FileLock, Timeout

from pit30m_retrieval.database.appending import fit_to_map
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.finishing import JUST_STORE, Finishing
from pit30m_retrieval.database.search.index_building import AUTO, check_index
from pit30m_retrieval.database.storage.inputs import non_finite_rows
from pit30m_retrieval.database.storage.parts import Parts, Piece
from pit30m_retrieval.database.storage.transaction import check_destination, explain_write_errors
from pit30m_retrieval.database.writer import DatabaseWriter, map_to_extend
from pit30m_retrieval.datamodules.encoding import EncodedBatch, ViewPlan, encode_batches
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.intensity import scaled_for_map, with_recording_scales
from pit30m_retrieval.frames.splits import require_positions
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.map.map_encoder import ENCODER_FILE
from pit30m_retrieval.mapping.adaptation.storing import add_adapted, plan_views
from pit30m_retrieval.models.checkpoint import fingerprint, save_checkpoint
from pit30m_retrieval.models.encoder import Encoder

log = logging.getLogger(__name__)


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
    shard: Shard = _WHOLE,
    adapt: bool = False,
    seed: int = 0,
    finishing: Finishing = JUST_STORE,
) -> Database | None:
    """Write a database that carries its encoder, going on from where an earlier call stopped.

    All ranks call this, and the first gets the result. Of several shards, the last to end gets it.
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
    embed = partial(encode_batches, encoder, frames, loader, "Embedding the map", views=views)
    if ranks.rank() > 0:
        for gap in ranks.from_first_rank(list[range]()):
            deque(embed(gap.start, gap.stop), maxlen=0)
        return None

    record = {"fingerprint": fingerprint(encoder), "name": encoder.name, "sensor": encoder.sensor}
    stored_dtype, lenient = dtype if base is None else base.dtype, loader.on_unreadable == "skip"
    recipe = record["fingerprint"] + (f" {views.count} views {seed}" if views else "")
    parts = Parts(path, frames, recipe, stored_dtype, lenient=lenient)

    def open_writer() -> DatabaseWriter:
        return DatabaseWriter(
            path,
            frames,
            encoder=record,
            dtype=dtype,
            overwrite=overwrite,
            append=append,
            index=index,
        )

    def embed_own_rows() -> None:
        rows = shard.rows(len(frames), loader.batch_size)
        with explain_write_errors(path):
            for gap in ranks.from_first_rank(_remaining(parts, rows)):
                batches = embed(gap.start, gap.stop)
                parts.save(gap.start, _checked(batches, frames, encoder, index, views))

    def store(writer: DatabaseWriter) -> Database:
        with explain_write_errors(path):
            if views:
                add_adapted(writer, parts.read, views, base, parts.folder)
            else:
                for readable, descriptors in parts.read():
                    writer.add(descriptors, skip=~readable)
            if not append:
                save_checkpoint(writer.attach(ENCODER_FILE), encoder)
        return finishing.store(writer, parts, append=append)

    if parts.are_stored():
        ranks.from_first_rank(list[range]())
        return finishing.resume(Database.open(path), parts)
    if shard.count == 1:
        with open_writer() as writer:
            embed_own_rows()
            return store(writer)

    # A shard takes the folder's lock only to store the map, so it makes the writer's checks itself.
    check_destination(path, overwrite or append)
    if base is not None:
        fit_to_map(base, frames, record)
    embed_own_rows()
    everything = range(len(frames))
    if parts.missing(everything):
        return None
    try:
        with FileLock(parts.folder / "storing.lock", timeout=0):
            if parts.missing(everything):  # another shard has just stored and removed them
                return None
            with open_writer() as writer:
                return store(writer)
    except Timeout:
        return None


def _remaining(parts: Parts, rows: range) -> list[range]:
    parts.drop_unusable(rows)
    gaps = parts.missing(rows)
    if done := len(rows) - sum(map(len, gaps)):
        log.info("Resuming: %d of %d frames are already described", done, len(rows))
    elif others := parts.of_other_exports():
        log.warning("%s is from another encoder, table or dtype, and is not used", others[0])
    return gaps


def _checked(
    batches: Iterator[EncodedBatch],
    frames: FrameTable,
    encoder: Encoder,
    index: str,
    views: ViewPlan | None,
) -> Iterator[Piece]:
    """Stop at once at what the writer would refuse only at the end."""
    index_checked = False
    for batch in batches:
        if len(bad := non_finite_rows(batch.descriptors)):
            file = frames.row(int(batch.rows[batch.readable][bad[0]]))[encoder.sensor]
            raise UserError(
                f"the descriptor of {file} is NaN or infinite; check the encoder and its input"
            )
        if not index_checked and len(batch.descriptors):
            descriptors = views.unpack(batch.descriptors)[0] if views else batch.descriptors
            check_index(index, descriptors.shape[-1], len(frames))
            index_checked = True
        yield batch.readable, batch.descriptors
