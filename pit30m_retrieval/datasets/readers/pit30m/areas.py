"""The official partitions, which are given for a log's 100 Hz poses and not for its frames."""

import io
import threading
import zipfile
import zlib

import numpy as np

from pit30m_retrieval.datasets.readers.pit30m.clock import rows_at
from pit30m_retrieval.datasets.readers.pit30m.layout import PARTITIONS, Log
from pit30m_retrieval.datasets.readers.pit30m.log_files import LogFiles
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.npy import read_header, read_npz

_BLOCK_BYTES = 2**24
_few_at_once = threading.Semaphore(4)  # an hour of poses is 400 MB


def partition_values(
    log: Log, times_s: np.ndarray, files: LogFiles
) -> dict[str, np.ndarray] | None:
    """Each frame's value of each kind, NaN if it has none. None without usable files."""
    contents = [files.read(location, limits.MAX_FRAME_BYTES) for location in log.partitions]
    if not all(contents):
        return None
    with _few_at_once:
        pose_times_s = _capture_times_s(files.read(log.poses, limits.MAX_POSE_FILE_BYTES))
    try:
        values = [read_npz(each or b"", ["partition"])[0].astype(np.float32) for each in contents]
    except ValueError:
        return None
    if pose_times_s is None or any(each.size != len(pose_times_s) for each in values):
        return None
    rows = rows_at(pose_times_s, times_s)
    padded = (np.append(each, np.float32("nan")) for each in values)  # for the rows of -1
    return {kind: each[rows] for kind, each in zip(PARTITIONS, padded, strict=True)}


def _capture_times_s(content: bytes | None) -> np.ndarray | None:
    """The one field that is needed, unpacked block by block."""
    try:
        with zipfile.ZipFile(io.BytesIO(content or b"")) as archive:
            if archive.getinfo("data.npy").file_size > limits.MAX_POSE_FILE_BYTES:
                return None
            with archive.open("data.npy") as file:
                *_, dtype = read_header(file)
                times_s = [np.empty(0)]
                while block := file.read(_BLOCK_BYTES // dtype.itemsize * dtype.itemsize):
                    times_s.append(np.frombuffer(block, dtype)["capture_time"].astype(float))
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
        *(ValueError, LookupError, ArithmeticError, TypeError),
    ):
        return None
    return np.concatenate(times_s)
