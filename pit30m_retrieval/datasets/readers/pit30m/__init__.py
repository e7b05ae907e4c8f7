"""Pit30M, from `s3://pit30m` or a folder that holds any of its logs."""

from functools import partial
from itertools import islice
from pathlib import Path

from pit30m_retrieval.datasets.readers.pit30m import layout, splits
from pit30m_retrieval.datasets.readers.pit30m.catalogue import open_catalogue
from pit30m_retrieval.datasets.readers.pit30m.joining import join_logs
from pit30m_retrieval.datasets.readers.pit30m.layout import Log
from pit30m_retrieval.datasets.readers.pit30m.settings import ReaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import table_cache
from pit30m_retrieval.frames.storage.access import PIT30M_BUCKET, is_url
from pit30m_retrieval.frames.storage.spill import IN_MEMORY
from pit30m_retrieval.frames.table import SENSORS, FrameTable, Sensor

_FOLDERS_LOOKED_AT = 50


def recognises(path: str) -> bool:
    """Whether this is the bucket, one of its logs, or a local copy of either. It asks no server."""
    if is_url(path):
        return f"{layout.locate(path)[0]}/" == PIT30M_BUCKET
    folder = Path(path).expanduser()
    candidates = [folder, *islice(folder.glob("*/"), _FOLDERS_LOOKED_AT)] if folder.is_dir() else []
    patterns = [f"{part}/*/{layout.INDEX}" for part in ("cameras", "lidars")]
    return any(any(log.glob(pattern)) for log in candidates for pattern in patterns)


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root, only_log = layout.locate(path)
    with open_catalogue(root, settings.refresh) as catalogue:
        names = _choose_logs([only_log] if only_log else catalogue.log_names(), settings, path)
        logs = [Log(root, name, settings.camera) for name in names]
        sensors = _choose_sensors(logs, settings)
        found = catalogue.index(logs, sensors, with_areas=settings.split_by == "area")
        join = partial(join_logs, found, settings, path, crs)
        if sum(facts.rows for facts in found.values()) < table_cache.LARGE_ROWS * settings.every:
            return join(IN_MEMORY)
        table = catalogue.key, only_log, settings.model_dump(exclude={"refresh"}), crs
        return FrameTable.large(table, (names, sensors, [*found.values()]), join, path)


def _choose_logs(names: list[str], settings: ReaderSettings, path: str) -> list[str]:
    if settings.logs is None:
        return names
    if isinstance(settings.logs, int):
        # From the end, so that training on a few logs keeps clear of the whole set's test trips.
        return sorted(splits.shuffled(names, settings.seed)[-settings.logs :])
    if missing := sorted(set(settings.logs) - set(names)):
        remedy = ", or add data.refresh=true if it is new" if is_url(path) else ""
        raise UserError(f"{path} has no log {missing[0]}; remove it from data.logs{remedy}")
    return sorted(set(settings.logs))


def _choose_sensors(logs: list[Log], settings: ReaderSettings) -> tuple[Sensor, ...]:
    if settings.sensors:
        return SENSORS if settings.sensors == "both" else (settings.sensors,)
    # A camera that was asked for by name must not be dropped in silence.
    if is_url(logs[0].root) or settings.camera != layout.PAPER_CAMERA:
        return SENSORS if _copied(logs, "lidar") else ("image",)
    return tuple(sensor for sensor in SENSORS if _copied(logs, sensor)) or SENSORS


def _copied(logs: list[Log], sensor: Sensor) -> bool:
    return any(is_url(log.root) or Path(log.index(sensor)).exists() for log in logs)
