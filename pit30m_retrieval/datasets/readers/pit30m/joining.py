"""The logs' frames as one table. Each log is read when its turn comes, so memory stays small."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.datasets.readers.pit30m import layout, splits
from pit30m_retrieval.datasets.readers.pit30m.catalogue import LogFacts, LogIndex
from pit30m_retrieval.datasets.readers.pit30m.settings import ReaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.cells import Origin
from pit30m_retrieval.frames.parsing.normalise import normalise
from pit30m_retrieval.frames.sensors.blank import BLANK_COLUMN
from pit30m_retrieval.frames.storage.spill import Spill
from pit30m_retrieval.frames.table import SENSORS, STANDARD_COLUMNS, FrameTable

logger = logging.getLogger(__name__)

_BLANK_ABOVE = 250.0  # the dataset's authors' test for a white image


def join_logs(
    logs: dict[LogIndex, LogFacts],
    settings: ReaderSettings,
    source: str,
    crs: str | None,
    spill: Spill,
) -> FrameTable:
    times_ns = _usable_times_ns(logs, settings, source)
    split_of: dict[LogIndex, str] = {}
    drawn: dict[LogIndex, np.ndarray] = {}
    if settings.split_by == "trip":
        names, usable = ([one.log.name for one in some] for some in (logs, times_ns))
        dealt = splits.split_trips(names, usable, settings.seed)
        split_of = {one: dealt[one.log.name] for one in times_ns}
        for split in set(split_of.values()) - {"train"}:
            own = {one: times for one, times in times_ns.items() if split_of[one] == split}
            masks = splits.draw_queries([*own.values()], settings.queries, settings.seed)
            drawn |= zip(own, masks, strict=True)

    def frames_of(index: LogIndex) -> pa.Table:
        rows = _select(index.read(), settings, Counter())
        rows = rows.filter(drawn[index]) if index in drawn else rows
        return _with_log_columns(rows, index.log, split_of.get(index))

    columns = spill.join(map(frames_of, times_ns))
    if crs in (None, layout.CRS):
        return FrameTable(columns, source, layout.CRS)
    columns = columns.append_column("crs", pa.repeat(layout.CRS, len(columns)))
    return normalise(columns, Origin(source), Path.cwd(), crs, spill)


def _usable_times_ns(
    logs: dict[LogIndex, LogFacts], settings: ReaderSettings, source: str
) -> dict[LogIndex, np.ndarray]:
    """The times of the frames that can be used, for each log that has any. Faults are reported."""
    deciding = ["x", "timestamp_ns", *(layout.PARTITIONS if settings.split_by == "area" else ())]
    times_ns = {}
    faults: Counter[str] = Counter()
    first_with: dict[str, str] = {}
    for index, facts in logs.items():
        own_faults = facts.faults.copy()
        if facts.rows and len(rows := _select(index.read(deciding), settings, own_faults)):
            times_ns[index] = rows["timestamp_ns"].to_numpy()
        faults += own_faults
        first_with = dict.fromkeys(+own_faults, index.log.name) | first_with
    notes = [f"{fault}: {count:,}, first in {first_with[fault]}" for fault, count in faults.items()]
    if not times_ns:
        raise UserError(
            f"{source} has no usable frames ({'; '.join(notes) or 'none is in these partitions'}); "
            "check data.sensors, data.camera and data.split_by"
        )
    for note in notes:
        logger.warning("Pit30M: %s", note)
    return times_ns


def _select(columns: pa.Table, settings: ReaderSettings, faults: Counter[str]) -> pa.Table:
    """One log's rows that can be used. Of those without a pose, only test queries can."""
    if settings.split_by == "area":
        columns = splits.by_area(columns, settings.size)
    frames = FrameTable(columns)
    posed = frames.filled("x")
    withheld = ~posed & frames.where("split", "test") & frames.where("role", "query")
    faults["frames left out for want of a valid pose"] += int((~posed & ~withheld).sum())
    rows = np.flatnonzero(posed | withheld)[:: settings.every]
    note = "test queries whose poses are withheld (score on data.split=val)"
    faults[note] += int(withheld[rows].sum())
    return columns.take(rows)


def _with_log_columns(table: pa.Table, log: layout.Log, split: str | None) -> pa.Table:
    """With whole paths, and with the cells that all frames of the log share."""
    columns = dict(zip(table.column_names, table.columns, strict=True))
    constants: dict[str, str | float] = {"trip": log.name}
    if split:
        constants["split"] = split
    if "image" in columns:
        constants[BLANK_COLUMN] = _BLANK_ABOVE
    if "lidar" in columns:
        constants["lidar_format"] = "pit30m"
    for sensor in SENSORS:
        if sensor in columns:
            files = columns[sensor].cast(pa.large_string())
            columns[sensor] = pc.binary_replace_slice(files, 0, 0, f"{log.folder(sensor)}/")
    columns |= {name: pa.repeat(value, len(table)) for name, value in constants.items()}
    order = [name for name in dict.fromkeys([*STANDARD_COLUMNS, *columns]) if name in columns]
    return pa.table({name: columns[name] for name in order})
