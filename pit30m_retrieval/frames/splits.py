"""Which rows of a table are the map, the queries and the training frames."""

import logging
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable

log = logging.getLogger(__name__)

_HELD_BACK_ONE_IN = 10


@dataclass(frozen=True)
class TrainingFrames:
    train: FrameTable
    val_map: FrameTable
    val_queries: FrameTable


def choose_split(table: FrameTable, split: str | None) -> str | None:
    """The split asked for, or else the first of test, val and train that the table has."""
    present = [name for name in ("test", "val", "train") if table.where("split", name).any()]
    if split is None:
        return present[0] if present else None
    if split not in present:
        has = ", ".join(present) or "no split column"
        raise UserError(f"{table.source} has no {split} frames (it has {has}); change data.split")
    return split


def map_frames(table: FrameTable, split: str | None = None) -> FrameTable:
    """With `role`, the split's map rows. Without, the train rows, or all if none has a split."""
    if table.has("role"):
        split = choose_split(table, split)
        rows, wanted = (
            _in_split(table, split) & table.where("role", "map"),
            _name_rows("map", split),
        )
        remedy = "with a `role` column each split needs its own map, and without one it is train"
    elif table.has("split"):
        rows, wanted = table.where("split", "train"), "split=train"
        remedy = "give the map's rows that split, or add a `role` column (map, query)"
    else:
        return table
    if not rows.any():
        raise UserError(f"{table.source} has no map: no row has {wanted}; {remedy}")
    return table.take(rows)


def query_frames(table: FrameTable, split: str | None = None) -> FrameTable:
    """The split's rows, less its map rows. A table without split and role is all queries."""
    split = choose_split(table, split)
    rows = _in_split(table, split) & ~table.where("role", "map")
    if not rows.any():
        raise UserError(
            f"{table.source} has no queries: no row has {_name_rows('query', split)}; "
            "add such rows, or give them as data.queries=PATH"
        )
    return table.take(rows)


def benchmark_frames(table: FrameTable, split: str | None = None) -> tuple[FrameTable, FrameTable]:
    """A map, and queries that are no part of it."""
    if not table.has("role") and choose_split(table, split) in (None, "train"):
        if (is_map := table.default_map) is not None and 0 < is_map.sum() < len(table):
            log.warning(
                "%s names no map, so its first trip (or the first half of a lone trip) is the "
                "map; choose with data.map_trips or data.map_share",
                table.source,
            )
            return table.take(is_map), table.take(~is_map)
        raise UserError(
            f"{table.source} does not tell queries from map frames; add a `role` column "
            "(map, query), or a `split` column with train and test rows"
        )
    return map_frames(table, split), query_frames(table, split)


def as_benchmark(map_frames: FrameTable, queries: FrameTable) -> FrameTable:
    """The one table whose `benchmark_frames` are these."""
    parts = []
    for role, frames in (("map", map_frames), ("query", queries)):
        kept = [name for name in frames.columns.column_names if name not in ("role", "split")]
        parts.append(
            frames.columns.select(kept).append_column("role", pa.repeat(role, len(frames)))
        )
    columns = pa.concat_tables(parts, promote_options="permissive")
    return FrameTable(columns, queries.source, map_frames.crs)


def training_frames(table: FrameTable, held_back: str = "frames") -> TrainingFrames:
    """Frames to train and to validate on. Test queries are in neither."""
    if (is_train := table.where("split", "train")).any():
        train = table.take(is_train)
        if table.where("split", "val").any():
            return TrainingFrames(train, *benchmark_frames(table, "val"))
    elif table.has("role"):
        log.warning("%s has no train split, so its map frames are trained on", table.source)
        train = map_frames(table)
    elif table.has("split"):
        raise UserError(f"{table.source} has nothing to train on: no row has split=train")
    else:
        train = table
    if len(train) < 2:
        raise UserError(f"{table.source} has one training frame; training needs a recording")
    is_val = _every_tenth_trip(train) if held_back == "trips" else _every_tenth_frame(train)
    kept = train.take(~is_val)
    return TrainingFrames(kept, kept, train.take(is_val))


def _every_tenth_frame(train: FrameTable) -> np.ndarray:
    log.warning(
        "%s has no val split, so one training frame in %d is held back to validate on; "
        "expect optimistic figures, as their neighbours are in the map",
        train.source,
        _HELD_BACK_ONE_IN,
    )
    return _every_tenth(len(train))


def _every_tenth_trip(train: FrameTable) -> np.ndarray:
    if (count := int(train.trip_ids.max()) + 1) < 2:
        raise UserError(
            f"{train.source} has one training trip, so none can be held back; "
            "use validation.held_back=frames"
        )
    return np.asarray(_every_tenth(count)[train.trip_ids])


def _every_tenth(count: int) -> np.ndarray:
    chosen = np.zeros(count, dtype=bool)
    chosen[min(_HELD_BACK_ONE_IN // 2, count - 1) :: _HELD_BACK_ONE_IN] = True
    return chosen


def require_positions(frames: FrameTable, purpose: str) -> None:
    """Refuse frames without a position, naming the first."""
    missing = frames.kept("unplaced", lambda: np.flatnonzero(~np.isfinite(frames.xy).all(axis=1)))
    if len(missing):
        frame = frames.row(int(missing[0]))
        raise UserError(
            f"{frames.source}: {len(missing)} of {len(frames)} {purpose} have no position, first "
            f"{frame.get('image') or frame.get('lidar')}; give x and y (or lat and lon), "
            "or remove these rows"
        )


def _in_split(table: FrameTable, split: str | None) -> np.ndarray:
    return np.ones(len(table), dtype=bool) if split is None else table.where("split", split)


def _name_rows(role: str, split: str | None) -> str:
    return f"role={role}" + (f" and split={split}" if split else "")
