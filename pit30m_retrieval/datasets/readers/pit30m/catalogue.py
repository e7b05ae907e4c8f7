"""Listing and reading the logs once: many at a time, and kept on disk for later runs."""

import hashlib
import json
import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from pit30m_retrieval.datasets.readers.pit30m.layout import Log, list_logs
from pit30m_retrieval.datasets.readers.pit30m.log_files import LogFiles
from pit30m_retrieval.datasets.readers.pit30m.log_frames import read_log
from pit30m_retrieval.files import write_aside, write_json
from pit30m_retrieval.frames.storage import limits, remote
from pit30m_retrieval.frames.storage.access import is_url
from pit30m_retrieval.frames.storage.disk_cache import FOLDER_VARIABLE, cache_folder
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.progress import progress

logger = logging.getLogger(__name__)

_VERSION = 2  # to be raised whenever `read_log` gives something new
_LOGS_AT_ONCE = 32


@dataclass(frozen=True)
class LogFrames:
    columns: pa.Table
    faults: Counter[str]  # by the words that report them


@dataclass(frozen=True)
class Catalogue:
    """A local log is read again when its files change, a remote one when a doubted file arrives."""

    root: str
    folder: Path
    refresh: bool

    def log_names(self) -> list[str]:
        if not is_url(self.root):
            return list_logs(self.root)
        listing = self.folder / "logs.json"
        if not self.refresh:
            with suppress(OSError, ValueError):
                return list(json.loads(listing.read_text()))
        names = list_logs(self.root)
        write_json(listing, names)
        return names

    def read(
        self, logs: list[Log], sensors: tuple[Sensor, ...], with_areas: bool
    ) -> Iterator[LogFrames]:
        pool = ThreadPoolExecutor(_LOGS_AT_ONCE)
        try:
            results = pool.map(lambda log: self._read_one(log, sensors, with_areas), logs)
            yield from progress(results, "Reading Pit30M's indexes", len(logs), unit="log")
        finally:
            pool.shutdown(cancel_futures=True)

    def _read_one(self, log: Log, sensors: tuple[Sensor, ...], with_areas: bool) -> LogFrames:
        parts = [log.camera if sensor == "image" else sensor for sensor in sensors]
        path = self.folder / "+".join(parts + ["areas"] * with_areas) / f"{log.name}.parquet"
        stamp = _stamp(log, sensors)
        if not self.refresh:
            with suppress(OSError, ValueError, LookupError, pa.ArrowException):
                with pq.ParquetFile(path) as file:
                    columns = file.read(use_threads=False)
                    notes = json.loads((file.metadata.metadata or {})[b"notes"])
                if notes["stamp"] == stamp and not any(map(_has_arrived, notes["in_doubt"])):
                    return LogFrames(columns.replace_schema_metadata(), Counter(notes["faults"]))
        files = LogFiles()
        frames = LogFrames(read_log(log, sensors, with_areas, files), +files.faults)
        notes = json.dumps({"stamp": stamp, "faults": frames.faults, "in_doubt": files.in_doubt})
        with write_aside(path) as aside:
            stored = frames.columns.replace_schema_metadata({"notes": notes})
            pq.write_table(stored, aside, compression="zstd")
        return frames


@contextmanager
def open_catalogue(root: str, refresh: bool) -> Iterator[Catalogue]:
    """Of several ranks or jobs, the first does the reading and the others wait for it."""
    key = hashlib.sha256(f"{_VERSION} {remote.resolve(root)}".encode(errors="replace"))
    folder = cache_folder() / "pit30m" / key.hexdigest()[:16]
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / "lock")
            try:
                stack.enter_context(lock.acquire(timeout=10))
            except Timeout:
                logger.info("Waiting for another process that is reading %s", root)
                stack.enter_context(lock)
        except (OSError, NotImplementedError):
            logger.warning("%s cannot hold Pit30M's index; set %s", folder, FOLDER_VARIABLE)
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield Catalogue(root, folder, refresh)


def _has_arrived(location: str) -> bool:
    return LogFiles().read(location, limits.MAX_POSE_FILE_BYTES, optional=True) is not None


def _stamp(log: Log, sensors: tuple[Sensor, ...]) -> str:
    if is_url(log.root):
        return ""
    files = [log.poses, log.gps, log.calibration, log.raw_calibration, *log.partitions]
    files += [name for sensor in sensors for name in (log.index(sensor), log.folder(sensor))]
    found = [(name, Path(name).stat()) for name in files if Path(name).exists()]
    return repr([(name, stat.st_size, stat.st_mtime_ns) for name, stat in found])
