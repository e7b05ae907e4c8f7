"""What new frames must have in common with the map that they join."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.database.storage.stored_map import StoredMap
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import SENSORS, FrameTable


def check_write_mode(*, append: bool, overwrite: bool) -> None:
    if append and overwrite:
        raise UserError("append adds to a map and overwrite replaces it; set only one of them")


def fit_to_map(
    database: StoredMap, frames: FrameTable, encoder: dict[str, Any] | None
) -> FrameTable:
    """The frames as they are to be stored, or the reason why they cannot be appended."""
    old, new = (record and record["fingerprint"] for record in (database.encoder, encoder))
    if old != new:
        raise UserError(
            f"the map at {database.path} was made with {_name(database.encoder)}, and these "
            f"descriptors with {_name(encoder)}; they cannot be compared, so append with the "
            "map's encoder, or export all frames to a new folder"
        )
    if frames.crs and frames.crs != database.crs:
        raise UserError(
            f"{frames.source} is in {frames.crs}, and the map at {database.path} in "
            f"{database.crs or 'metres of no named projection'}; give x and y as the map has them"
        )
    _refuse_repeats(database, frames, encoder)
    return replace(frames, columns=_with_map_types(database, frames), crs=database.crs)


def _name(encoder: dict[str, Any] | None) -> str:
    if encoder is None:
        return "no recorded encoder"
    return f"{encoder.get('name', 'the encoder')} ({encoder['fingerprint'][:12]})"


def _refuse_repeats(
    database: StoredMap, frames: FrameTable, encoder: dict[str, Any] | None
) -> None:
    """A frame is known by its file. A drive that has moved, or has no files, by its positions."""
    embedded = (encoder or {}).get("sensor")
    for sensor in SENSORS:
        if embedded in (None, sensor) and frames.has(sensor) and database.frames.has(sensor):
            stored = database.frames.columns[sensor]
            new = frames.columns[sensor].drop_null().combine_chunks().cast(stored.type)
            if len(repeats := stored.filter(pc.is_in(stored, new))):
                raise UserError(
                    f"{len(repeats)} frames of {frames.source} are already in the map at "
                    f"{database.path}, such as {repeats[0]}; append only new frames"
                )
    new_points, points = (xy.view(np.complex128).ravel() for xy in (frames.xy, database.xy))
    shared = points[np.isin(points.real, new_points.real)]
    if np.isin(new_points, shared).all() and not _at_other_times(database.frames, frames):
        raise UserError(
            f"every position of {frames.source} is already in the map at {database.path}, so it "
            "looks like the same drive; append only new frames, or give both their timestamps"
        )


def _at_other_times(stored: FrameTable, frames: FrameTable) -> bool:
    if not (stored.has("timestamp_ns") and frames.has("timestamp_ns")):
        return False
    times = stored.columns["timestamp_ns"].combine_chunks()
    return not pc.all(pc.is_in(frames.columns["timestamp_ns"], times)).as_py()


def _with_map_types(database: StoredMap, frames: FrameTable) -> pa.Table:
    """Types are guessed from each table's cells, and readers must be able to join the segments."""
    columns, stored = frames.columns, database.frames.columns.schema
    for place, field in enumerate(columns.schema):
        if field.name not in stored.names:
            continue
        old = stored.field(field.name)
        try:
            pa.unify_schemas([pa.schema([old]), pa.schema([field])], promote_options="permissive")
        except pa.ArrowException:
            try:
                columns = columns.set_column(place, field.name, columns[place].cast(old.type))
            except pa.ArrowException as error:
                raise UserError(
                    f"column `{field.name}` holds {field.type} in {frames.source} and {old.type} "
                    f"in the map at {database.path}; rename it or remove it"
                ) from error
    return columns
