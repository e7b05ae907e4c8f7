"""One intensity scale for a whole recording, where its files do not tell their range.

A sweep's own maximum cannot decide that: one bright sign would darken all its other points.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from pit30m_retrieval.frames.loading import load_stored_cloud
from pit30m_retrieval.frames.sensors.clouds import as_points, full_scale, lit_intensities
from pit30m_retrieval.frames.table import RECORDING_SCALE, FrameTable

log = logging.getLogger(__name__)

_SWEEPS_PER_RECORDING = 9
_SWEEPS_IN_ALL = 2000  # but each recording has one read
_SCALED_FORMATS = ("nclt", "pit30m", "pointnetvlad")  # their parsers know the range
_OTHER_SENSOR_RATIO = 50  # of two sweeps' median intensities; the ranges differ by 255


def with_recording_scales(table: FrameTable, map_scale: float | None = None) -> FrameTable:
    """Fill the column `RECORDING_SCALE` from a few sweeps of each trip and role.

    A row's own `intensity_max` holds. `map_scale` is preferred wherever the sweeps fit it.
    """
    if not table.has("lidar") or (table.has(RECORDING_SCALE) and map_scale is None):
        return table
    unknown = table.filled("lidar") & ~table.filled("bev_m_per_px") & ~table.filled("intensity_max")
    for name in _SCALED_FORMATS:
        unknown &= ~table.where("lidar_format", name)
    if not unknown.any() and not table.has("intensity_max"):
        return without_scales(table)
    scales = table.numbers("intensity_max")[:, 0]
    recordings = _recordings(table, np.flatnonzero(unknown)) if unknown.any() else []
    for rows in recordings:
        count = np.clip(_SWEEPS_IN_ALL // len(recordings), 1, _SWEEPS_PER_RECORDING)
        sampled = np.unique(rows[np.linspace(0, len(rows) - 1, count).astype(int)])
        scales[rows] = _scale_of([table.row(int(row)) for row in sampled], map_scale)
    if np.isnan(scales).all():
        return without_scales(table)
    # The sweeps are read at every start, as they can change while their table does not.
    return table.with_column(RECORDING_SCALE, scales, lambda: pa.array(scales, from_pandas=True))


def scaled_for_map(frames: FrameTable, first_map_frame: FrameTable) -> FrameTable:
    """Queries or new frames, scaled by the rule that the map's own frames were.

    A map without `RECORDING_SCALE` had each sweep scaled on its own, as the first release did.
    """
    if (scale := first_map_frame.row(0).get(RECORDING_SCALE)) is None:
        return without_scales(frames)
    if (frames.numbers(RECORDING_SCALE) == scale).all():
        return frames
    return with_recording_scales(frames, scale)


def points_for_map(points: ArrayLike, map_scale: float | None) -> np.ndarray:
    """`as_points` for one query of a map whose `RECORDING_SCALE` this is."""
    scale = None if map_scale is None else full_scale([lit_intensities(points)], map_scale)
    return as_points(points, scale)


def without_scales(table: FrameTable) -> FrameTable:
    if RECORDING_SCALE not in table.columns.column_names:
        return table
    unscaled = replace(table, columns=table.columns.drop_columns(RECORDING_SCALE))
    return table.kept_table("without scales", lambda _: unscaled)


def _recordings(table: FrameTable, rows: np.ndarray) -> list[np.ndarray]:
    """Queries may come from another sensor than the map, though no `trip` says so."""
    is_query = table.where("role", "query")
    is_query |= ~table.filled("role") & table.filled("split") & ~table.where("split", "train")
    keys = (2 * table.trip_ids.astype(np.int64) + is_query)[rows]
    order = np.argsort(keys, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1)


def _scale_of(frames: list[Mapping[str, Any]], map_scale: float | None) -> float:
    """NaN if none of these frames has intensity."""
    sweeps = []
    for frame in frames:
        try:
            sweeps.append(lit_intensities(load_stored_cloud(frame)))
        except ValueError:
            continue  # named when the frame is loaded
    if not (sweeps := [sweep for sweep in sweeps if len(sweep)]):
        return np.nan
    medians = [np.median(sweep) for sweep in sweeps]
    if max(medians) > _OTHER_SENSOR_RATIO * min(medians):
        log.warning(
            f"the sweeps recorded with {frames[0]['lidar']} differ in intensity as two sensors "
            "would, yet get one scale; give each sensor its own `trip` or `intensity_max`"
        )
    return full_scale(sweeps, map_scale)
