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
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import AcquireReturnProxy, FileLock, Timeout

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


class LogFacts(NamedTuple):
    """They change whenever the log's frames do."""

    rows: int
    faults: Counter[str]  # by the words that report them
    stamp: str
    stored_bytes: int


@dataclass(frozen=True)
class LogIndex:
    """The Parquet file of one log's frames."""

    log: Log
    sensors: tuple[Sensor, ...]
    with_areas: bool
    path: Path

    def facts(self) -> LogFacts | None:
        """None if the log must be read again."""
        with suppress(OSError, ValueError, LookupError, pa.ArrowException):
            facts, in_doubt = self._footer()
            if facts.stamp == _stamp(self.log, self.sensors) and not any(
                map(_has_arrived, in_doubt)
            ):
                return facts
        return None

    def write(self) -> LogFacts:
        stamp, files = _stamp(self.log, self.sensors), LogFiles()
        columns = read_log(self.log, self.sensors, self.with_areas, files)
        notes = json.dumps({"stamp": stamp, "faults": +files.faults, "in_doubt": files.in_doubt})
        with write_aside(self.path) as aside:
            stored = columns.replace_schema_metadata({"notes": notes})
            pq.write_table(stored, aside, compression="zstd")
        return self._footer()[0]

    def read(self, names: list[str] | None = None) -> pa.Table:
        try:
            return self._read(names)
        except (OSError, ValueError, pa.ArrowException):  # damaged above its footer
            self.write()
            return self._read(names)

    def _read(self, names: list[str] | None) -> pa.Table:
        with pq.ParquetFile(self.path) as file:
            return file.read(names, use_threads=False).replace_schema_metadata()

    def _footer(self) -> tuple[LogFacts, list[str]]:
        footer = pq.read_metadata(self.path)
        notes, size = json.loads((footer.metadata or {})[b"notes"]), self.path.stat().st_size
        facts = LogFacts(footer.num_rows, Counter(notes["faults"]), notes["stamp"], size)
        return facts, notes["in_doubt"]


@dataclass(frozen=True)
class Catalogue:
    """A local log is read again when its files change, a remote one when a doubted file arrives."""

    root: str
    key: str  # stands for the copy, and for the way in which it is read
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

    def index(
        self, logs: list[Log], sensors: tuple[Sensor, ...], with_areas: bool
    ) -> dict[LogIndex, LogFacts]:
        """Of several ranks or jobs, the first does the reading and the others wait for it."""
        parts = [logs[0].camera if sensor == "image" else sensor for sensor in sensors]
        folder = self.folder / "+".join(parts + ["areas"] * with_areas)
        wanted = [
            LogIndex(log, sensors, with_areas, folder / f"{log.name}.parquet") for log in logs
        ]
        pool = ThreadPoolExecutor(_LOGS_AT_ONCE)
        try:
            known = dict(zip(wanted, pool.map(self._known, wanted), strict=True))
            if missing := [one for one, facts in known.items() if facts is None]:
                with self._alone():
                    made = pool.map(lambda one: self._known(one) or one.write(), missing)
                    shown = progress(made, "Reading Pit30M's indexes", len(missing), unit="log")
                    known |= zip(missing, shown, strict=True)
        finally:
            pool.shutdown(cancel_futures=True)
        return {one: facts for one, facts in known.items() if facts}

    def _known(self, index: LogIndex) -> LogFacts | None:
        return None if self.refresh else index.facts()

    def _alone(self) -> AcquireReturnProxy:
        lock = FileLock(self.folder / "lock")
        with suppress(Timeout):
            return lock.acquire(timeout=10)
        logger.info("Waiting for another process that is reading %s", self.root)
        return lock.acquire()


@contextmanager
def open_catalogue(root: str, refresh: bool) -> Iterator[Catalogue]:
    copy = f"{_VERSION} {remote.resolve(root)}".encode(errors="replace")
    key = hashlib.sha256(copy).hexdigest()[:16]
    folder = cache_folder() / "pit30m" / key
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with suppress(Timeout), FileLock(folder / "lock", timeout=0):
                pass  # the folder can be written and locked
        except (OSError, NotImplementedError):
            logger.warning("%s cannot hold Pit30M's index; set %s", folder, FOLDER_VARIABLE)
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield Catalogue(root, key, folder, refresh)


def _has_arrived(location: str) -> bool:
    return LogFiles().read(location, limits.MAX_POSE_FILE_BYTES, optional=True) is not None


def _stamp(log: Log, sensors: tuple[Sensor, ...]) -> str:
    if is_url(log.root):
        return ""
    files = [log.poses, log.gps, log.calibration, log.raw_calibration, *log.partitions]
    files += [name for sensor in sensors for name in (log.index(sensor), log.folder(sensor))]
    found = [(name, Path(name).stat()) for name in files if Path(name).exists()]
    return repr([(name, stat.st_size, stat.st_mtime_ns) for name, stat in found])
