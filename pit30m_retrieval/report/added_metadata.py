"""Metadata that a table lacks: the sun's angle, the weather and occlusion."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.geometry.geodesy import unproject
from pit30m_retrieval.geometry.sun import sun_altitude_deg
from pit30m_retrieval.report.occlusion import occlusion_pct
from pit30m_retrieval.report.settings import ReportSettings

log = logging.getLogger(__name__)

_SUN = "sun_altitude_deg"
_YEAR_1990_NS = 631_152_000 * 10**9  # earlier times count from the start of a recording


def add_metadata(queries: FrameTable, settings: ReportSettings) -> FrameTable:
    """What a setting asks for by name replaces a column of the same name."""
    added: dict[str, pa.ChunkedArray | pa.Array] = {}
    if settings.sun and (settings.lat_lon or (queries.crs and not queries.has(_SUN))):
        added |= _sun(queries, settings.lat_lon)
    if settings.weather_path:
        added |= _weather(queries, read_table(settings.weather_path), settings.weather_max_gap_s)
    if settings.masks_path:
        shares = occlusion_pct(queries, "image", settings.masks_path, settings.mask_classes)
        added["image_occlusion_pct"] = pa.array(shares, from_pandas=True)
    if settings.labels_path:
        shares = occlusion_pct(queries, "lidar", settings.labels_path, settings.label_classes)
        added["lidar_occlusion_pct"] = pa.array(shares, from_pandas=True)
    columns = dict(zip(queries.columns.column_names, queries.columns.columns, strict=True))
    return replace(queries, columns=pa.table(columns | added))


def _sun(queries: FrameTable, lat_lon: tuple[float, float] | None) -> dict[str, pa.Array]:
    times_ns = queries.numbers("timestamp_ns")[:, 0]
    dated = times_ns > _YEAR_1990_NS
    if not dated.any():
        if lat_lon:
            raise UserError(
                f"report.lat_lon gives the sun's angle only with dates, which {queries.source} "
                "lacks; add a `timestamp` column of Unix seconds or ISO date-times"
            )
        return {}
    lat, lon = lat_lon or unproject(queries.xy, str(queries.crs))
    altitude_deg = sun_altitude_deg(np.where(dated, times_ns, np.nan), lat, lon)
    return {_SUN: pa.array(altitude_deg, from_pandas=True)}


def _weather(
    queries: FrameTable, weather: FrameTable, max_gap_s: float
) -> dict[str, pa.ChunkedArray]:
    """Each query takes the reading that is nearest in time, the earlier of two as near."""
    for table in (queries, weather):
        if not table.has("timestamp_ns"):
            raise UserError(
                f"report.weather_path joins by time, but {table.source} has none; "
                "add a `timestamp` column"
            )
    if not weather.metadata_names:
        raise UserError(f"{weather.source} has no readings; add a column such as precipitation_mm")
    reading_s, query_s = (table.numbers("timestamp_ns")[:, 0] / 1e9 for table in (weather, queries))
    rows = nearest_time(reading_s, query_s, max_gap_s)
    missed = rows < 0
    problem = f"{weather.source} has no reading within {max_gap_s:g} s of"
    if missed.all():
        raise UserError(
            f"{problem} any query; check its dates and time zone, or raise report.weather_max_gap_s"
        )
    if missed.any():
        log.warning("%s %d of %d queries", problem, missed.sum(), len(missed))
    taken = pa.array(rows, mask=missed)
    return {name: weather.columns[name].take(taken) for name in weather.metadata_names}
