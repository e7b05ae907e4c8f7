"""From a dataset's trips to one frame table with a map and queries."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from pit30m_retrieval.datasets.common.folders import FOLDER_LABELS, folder_label
from pit30m_retrieval.datasets.common.trips import Trip
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

_WORLD_SPACING_M = 100_000.0


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


Patterns = Annotated[tuple[str, ...], BeforeValidator(_as_list)]


class TripSettings(Settings, conf="data/_trips"):
    """The lists hold trips' names, in which `*` stands for any text."""

    trips: Patterns | None = FROM_CONF
    train_trips: Patterns | None = FROM_CONF
    map_trips: Patterns | None = FROM_CONF
    map_share: Annotated[float, Field(gt=0, lt=1)] | None = FROM_CONF
    spacing_m: PositiveFloat | None = FROM_CONF
    keep_unposed: bool = FROM_CONF

    @model_validator(mode="after")
    def _one_map(self) -> Self:
        if self.map_trips and self.map_share:
            raise ValueError("give map_trips or map_share, not both")
        return self


class CloudSettings(TripSettings, conf="data/_clouds"):
    intensity_max: PositiveFloat | None = FROM_CONF


def assemble(
    root: Path,
    places: Mapping[str, Path],
    read_trip: Callable[[str, Path], Trip],
    settings: TripSettings,
    crs: str | None,
) -> FrameTable:
    """`places` gives each trip's folder or file by its name. Only chosen trips are read."""
    names = matching(places, settings.trips, "trips") if settings.trips else list(places)
    train = matching(names, settings.train_trips or (), "train_trips")
    mapped = matching(names, settings.map_trips or (), "map_trips")
    trips = [read_trip(name, places[name]) for name in progress(names, "Reading", unit="trip")]
    for trip in trips:
        for note in trip.notes:
            log.warning(f"{trip.name}: {note}")
    trips = [trip if settings.keep_unposed else _posed_frames(trip) for trip in trips]
    columns = _join(trips)
    if isinstance(settings, CloudSettings) and settings.intensity_max:
        scale = pa.repeat(settings.intensity_max, len(columns))
        columns = columns.append_column("intensity_max", scale)
    table = make_table(columns, str(root), root, crs)
    if settings.spacing_m:
        table = table.take(_spaced(table, settings.spacing_m))
    if train or mapped or settings.map_share:
        return _with_chosen_roles(table, train, mapped, settings.map_share)
    table = _with_folder_labels(table, names)
    return replace(table, default_map=_default_map(table, trips))


def matches(name: str, pattern: str) -> bool:
    """A pattern may also give a trip's last folder alone."""
    return name == pattern or fnmatchcase(name, pattern) or fnmatchcase(name, f"*/{pattern}")


def matching(names: Iterable[str], patterns: Iterable[str], setting: str) -> list[str]:
    names, chosen = list(names), set()
    for pattern in patterns:
        found = [name for name in names if matches(name, pattern)]
        if not found:
            listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
            raise UserError(f"data.{setting}: no trip is named {pattern}; there are {listed}")
        chosen.update(found)
    return [name for name in names if name in chosen]


def _posed_frames(trip: Trip) -> Trip:
    """A trip with no pose at all stays whole: it can still be localized."""
    name = next((name for name in ("x_m", "lat") if name in trip.columns.column_names), None)
    posed = np.array(trip.columns[name].is_valid()) if name else np.zeros(0, dtype=bool)
    if name and not posed.any():
        log.warning(f"no frame of {trip.name} has a pose; check that both use the same clock")
    if not posed.any() or posed.all():
        return trip
    log.warning(
        f"{trip.name}: {(~posed).sum():,} of {len(posed):,} frames have no pose and are left out "
        "(data.keep_unposed=true keeps them)"
    )
    return trip.keep(posed)


def _join(trips: list[Trip]) -> pa.Table:
    """Unrelated worlds are set far apart along x, so that no two places coincide."""
    worlds = list(dict.fromkeys(t.world for t in trips if "x_m" in t.columns.column_names))
    if len(worlds) > 1:
        log.info(f"The trips lie in {len(worlds)} unrelated worlds, which are set 100 km apart")
    tables = []
    for trip in trips:
        columns = trip.columns.append_column("trip", pa.repeat(trip.name, len(trip.columns)))
        if "x_m" in columns.column_names:
            shifted = pc.add(columns["x_m"], _WORLD_SPACING_M * worlds.index(trip.world))
            columns = columns.set_column(columns.column_names.index("x_m"), "x_m", shifted)
        tables.append(columns)
    return pa.concat_tables(tables, promote_options="permissive")


def _trip_rows(table: FrameTable) -> list[np.ndarray]:
    return np.split(np.arange(len(table)), np.flatnonzero(np.diff(table.trip_ids)) + 1)


def _spaced(table: FrameTable, spacing_m: float) -> np.ndarray:
    """(N,) mask of the first frame in each stretch of that length, and of those without a place."""
    kept = np.ones(len(table), dtype=bool)
    for rows in _trip_rows(table):
        rows = rows[np.isfinite(table.xy[rows, 0])]
        stretch = np.linalg.norm(np.diff(table.xy[rows], axis=0), axis=1).cumsum() // spacing_m
        kept[rows[1:]] = np.diff(stretch, prepend=0) > 0
    return kept


def _first_share(table: FrameTable, share: float) -> np.ndarray:
    parts = [np.arange(len(rows)) < round(share * len(rows)) for rows in _trip_rows(table)]
    return np.concatenate(parts)


def _of_trips(table: FrameTable, names: list[str]) -> np.ndarray:
    return np.array(pc.is_in(table.columns["trip"], pa.array(names, pa.string())))


def _labelled(table: FrameTable, name: str, labels: pa.Array | pa.ChunkedArray) -> FrameTable:
    others = [other for other in table.columns.column_names if other != name]
    return replace(table, columns=table.columns.select(others).append_column(name, labels))


def _with_chosen_roles(
    table: FrameTable, train: list[str], mapped: list[str], map_share: float | None
) -> FrameTable:
    """A trip that is both trained on and in the map has its rows twice."""
    trained = _of_trips(table, train)
    is_map = _first_share(table, map_share) & ~trained if map_share else _of_trips(table, mapped)
    rows = np.concatenate([np.flatnonzero(trained), np.flatnonzero(~trained | is_map)])
    in_train = np.arange(len(rows)) < trained.sum()
    table = table.take(rows)
    if train:
        table = _labelled(table, "split", pa.array(np.where(in_train, "train", "test")))
    if mapped or map_share:
        roles = pa.array(np.where(is_map[rows], "map", "query"), mask=in_train)
        table = _labelled(table, "role", roles)
    return table


def _with_folder_labels(table: FrameTable, names: list[str]) -> FrameTable:
    """Folders such as `test/database` and `test/queries_night` say what their frames are for."""
    trip_of_row = pc.index_in(table.columns["trip"], pa.array(names))
    for column in [column for column in FOLDER_LABELS if not table.has(column)]:
        labels = [folder_label(name, column) for name in names]
        # A lone folder is what the user asked for, whatever its name.
        if len(set(labels)) > 1 or (table.has("role") and any(labels)):
            table = _labelled(table, column, pa.array(labels, pa.string()).take(trip_of_row))
    return table


def _default_map(table: FrameTable, trips: list[Trip]) -> np.ndarray:
    """In each world, the first trip that has positions; of a lone one, the first half."""
    posed = set(table.columns["trip"].filter(table.filled("x")).unique().to_pylist())
    worlds: dict[str, list[str]] = {}
    for trip in trips:
        if trip.name in posed:
            worlds.setdefault(trip.world, []).append(trip.name)
    first = _of_trips(table, [names[0] for names in worlds.values()])
    alone = _of_trips(table, [names[0] for names in worlds.values() if len(names) == 1])
    return first & (~alone | _first_share(table, 0.5)) & table.filled("x")
