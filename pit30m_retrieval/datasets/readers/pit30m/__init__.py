"""Pit30M, from `s3://pit30m` or a folder that holds any of its logs."""

import logging
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field, PositiveInt, field_validator, model_validator

from pit30m_retrieval.datasets.readers.pit30m import layout, splits
from pit30m_retrieval.datasets.readers.pit30m.catalogue import open_catalogue
from pit30m_retrieval.datasets.readers.pit30m.layout import Log
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.blank import BLANK_COLUMN
from pit30m_retrieval.frames.storage.access import PIT30M_BUCKET, is_url
from pit30m_retrieval.frames.table import SENSORS, STANDARD_COLUMNS, FrameTable, Sensor
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.settings import FROM_CONF, Settings

logger = logging.getLogger(__name__)

_BLANK_ABOVE = 250.0  # the dataset's authors' test for a white image
_FOLDERS_LOOKED_AT = 50


class ReaderSettings(Settings, conf="data/pit30m"):
    sensors: Literal["image", "lidar", "both"] | None = FROM_CONF
    camera: str = FROM_CONF
    logs: PositiveInt | Annotated[tuple[str, ...], Field(min_length=1)] | None = FROM_CONF
    every: PositiveInt = FROM_CONF
    split_by: Literal["trip", "area"] | None = FROM_CONF
    queries: PositiveInt = FROM_CONF
    seed: Annotated[int, Field(ge=0, lt=2**63)] = FROM_CONF
    size: splits.Size = FROM_CONF
    refresh: bool = FROM_CONF

    @field_validator("logs", mode="before")
    @classmethod
    def _one_log_is_a_list(cls, logs: Any) -> Any:
        return [logs] if isinstance(logs, str) else logs

    @field_validator("camera")
    @classmethod
    def _check_camera(cls, camera: str) -> str:
        if camera not in layout.CAMERAS:
            raise ValueError(f"{camera} is not known; choose from {', '.join(layout.CAMERAS)}")
        return camera

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.size != "full" and self.split_by != "area":
            raise ValueError("size is one of the official partitions; add data.split_by=area")
        return self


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
    tables: dict[Log, pa.Table] = {}
    faults: Counter[str] = Counter()
    first_with: dict[str, str] = {}
    with open_catalogue(root, settings.refresh) as catalogue:
        names = _choose_logs([only_log] if only_log else catalogue.log_names(), settings, path)
        logs = [Log(root, name, settings.camera) for name in names]
        sensors = _choose_sensors(logs, settings)
        found = catalogue.read(logs, sensors, with_areas=settings.split_by == "area")
        for log, frames in zip(logs, found, strict=True):
            if len(frames.columns) and len(
                rows := _select(frames.columns, settings, frames.faults)
            ):
                tables[log] = rows
            faults += frames.faults
            first_with = dict.fromkeys(+frames.faults, log.name) | first_with
    notes = [f"{fault}: {count:,}, first in {first_with[fault]}" for fault, count in faults.items()]
    if not tables:
        raise UserError(
            f"{path} has no usable frames ({'; '.join(notes) or 'none is in these partitions'}); "
            "check data.sensors, data.camera and data.split_by"
        )
    for note in notes:
        logger.warning("Pit30M: %s", note)
    return _in_crs(_join(tables, names, settings, path), crs)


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


def _join(
    tables: dict[Log, pa.Table], names: list[str], settings: ReaderSettings, source: str
) -> FrameTable:
    trip_splits = splits.split_trips(names, [log.name for log in tables], settings.seed)
    parts = []
    for log in list(tables):
        table = tables.pop(log)  # frees its short paths as the long ones are made
        columns = dict(zip(table.column_names, table.columns, strict=True))
        constants: dict[str, str | float] = {"trip": log.name}
        if settings.split_by == "trip":
            constants["split"] = trip_splits[log.name]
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
        parts.append(pa.table({name: columns[name] for name in order}))
    frames = FrameTable(pa.concat_tables(parts), source, layout.CRS)
    if settings.split_by == "trip":
        return splits.draw_queries(frames, settings.queries, settings.seed)
    return frames


def _in_crs(frames: FrameTable, crs: str | None) -> FrameTable:
    if crs in (None, frames.crs):
        return frames
    columns = frames.columns.append_column("crs", pa.repeat(frames.crs, len(frames)))
    return make_table(columns, frames.source, crs=crs)
