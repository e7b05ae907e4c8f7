"""Describing a map's frames and storing them as a database."""

from collections import deque
from pathlib import Path
from typing import Literal

from pit30m_retrieval import ranks
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.datamodules.encoding import encode_batches
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import require_positions
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import fingerprint, load_encoder, save_checkpoint
from pit30m_retrieval.models.encoder import Encoder

_ENCODER_FILE = "encoder.ckpt"


def export_map(
    encoder: Encoder,
    frames: FrameTable,
    path: Path,
    loader: LoaderSettings,
    dtype: Literal["float32", "float16"] = "float32",
    overwrite: bool = False,
) -> Database | None:
    """Write a database that carries its encoder. All ranks call this; the first gets the result."""
    frames.require_sensor(encoder.sensor)
    require_positions(frames, "map frames")
    label = "Describing the map"
    if ranks.rank() > 0:
        deque(encode_batches(encoder, frames, loader, label, ranks.from_first_rank(0)), maxlen=0)
        return None
    record = {"fingerprint": fingerprint(encoder), "name": encoder.name, "sensor": encoder.sensor}
    with DatabaseWriter(path, frames, encoder=record, dtype=dtype, overwrite=overwrite) as writer:
        start = ranks.from_first_rank(writer.rows_done)
        for batch in encode_batches(encoder, frames, loader, label, start):
            writer.add(batch.descriptors, skip=~batch.readable)
        save_checkpoint(writer.attach(_ENCODER_FILE), encoder)
        return writer.finish()


def encoder_of(database: Database, trust_code: bool = False) -> Encoder:
    """The encoder that made a database, and so the only one that can query it."""
    path = database.attachment(_ENCODER_FILE)
    if path is None:
        raise UserError(
            f"{database.path} holds descriptors but no encoder to describe a query with; "
            "call Database.search with your own descriptors, or make the map with `export`"
        )
    return load_encoder(path, trust_code)
