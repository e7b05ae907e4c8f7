"""Frames that have to be unpacked or built first, kept so that this happens once."""

import hashlib
import io
import json
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from filelock import FileLock

from pit30m_retrieval.datasets.common.trips import Trip
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.frames.storage.disk_cache import FOLDER_VARIABLE, cache_folder

_VERSION = 1  # raise it when the same input is prepared differently
_ELSEWHERE = f"set {FOLDER_VARIABLE} to another folder"


def prepared_folder(inputs: Iterable[Path], *settings: object) -> Path:
    """A folder that is another one as soon as an input or a setting changes."""
    inputs = list(inputs)
    states = [
        (str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in inputs
    ]
    key = hashlib.sha256(repr((_VERSION, states, settings)).encode()).hexdigest()[:16]
    folder = cache_folder().absolute() / "prepared" / f"{inputs[0].stem[:40]}-{key}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot make {folder} ({error.strerror}); {_ELSEWHERE}") from error
    return folder


def prepared_trip(folder: Path, name: str, prepare: Callable[[], Trip]) -> Trip:
    """`prepare` writes frames into `folder`. Other processes wait for it, and share its result."""
    index = folder / "trip.parquet"
    if not index.exists():
        with FileLock(folder / ".lock"):
            if not index.exists():
                trip = prepare()
                with write_aside(index) as aside:
                    facts = {"world": trip.world, "notes": json.dumps(trip.notes)}
                    pq.write_table(trip.columns.replace_schema_metadata(facts), aside)
    columns = pq.ParquetFile(index).read()
    stored = columns.schema.metadata
    notes = tuple(json.loads(stored.get(b"notes", b"[]")))
    return Trip(name, columns.replace_schema_metadata(), stored[b"world"].decode(), notes)


def save_frame(path: Path, content: bytes | np.ndarray) -> str:
    """An array is saved as NPY. Returns the path as the frame table holds it."""
    if isinstance(content, np.ndarray):
        np.save(file := io.BytesIO(), content)
        content = file.getvalue()
    try:
        with write_aside(path) as aside:
            aside.write_bytes(content)
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); {_ELSEWHERE}") from error
    return path.as_posix()


def encode_png(pixels: np.ndarray) -> bytes:
    """Grey, or colour in OpenCV's order: blue first."""
    import cv2

    return cv2.imencode(".png", pixels)[1].tobytes()
