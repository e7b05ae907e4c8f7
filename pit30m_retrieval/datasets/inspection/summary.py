"""What a frame table holds, and how well its maps cover its queries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc
from scipy.spatial import KDTree

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION, SENSORS, FrameTable

COVERAGE_RADII_M = (0.25, 0.5, 1.0, 5.0, 25.0)

_SPLITS = ("train", "val", "test")
_YEAR_2000_NS = 946_684_800 * 10**9  # earlier times count from a device's start
_MAX_MEASURED_QUERIES = 200_000


@dataclass(frozen=True)
class SplitCoverage:
    """One split's map and queries, as `eval` would take them."""

    name: str
    map_frames: int
    queries: int
    map_xy: np.ndarray  # (M, 2) of those that have a position
    query_xy: np.ndarray  # (Q, 2) likewise; evenly thinned if there are very many
    nearest_map_m: np.ndarray  # (Q,)
    unplaced_queries: int


def find_benchmarks(
    table: FrameTable, only: str | None = None
) -> tuple[list[SplitCoverage], list[str]]:
    """The splits that `eval` can take, and why it cannot take the others."""
    splits = [split for split in ("val", "test") if table.where("split", split).any()]
    benchmarks, problems = [], []
    for split in [only] if only or not splits else splits:
        try:
            map_frames, queries = benchmark_frames(table, split)
        except UserError as error:
            problems.append(str(error))
            continue
        map_xy, placed_xy = _placed(map_frames.xy), _placed(queries.xy)
        query_xy = placed_xy[:: len(placed_xy) // _MAX_MEASURED_QUERIES + 1]
        nearest_m, _ = KDTree(map_xy, balanced_tree=False, compact_nodes=False).query(query_xy)
        benchmarks.append(
            SplitCoverage(
                name=split or "all",
                map_frames=len(map_frames),
                queries=len(queries),
                map_xy=map_xy,
                query_xy=query_xy,
                nearest_map_m=nearest_m,
                unplaced_queries=len(queries) - len(placed_xy),
            )
        )
    return benchmarks, problems


def summarise_table(table: FrameTable) -> dict[str, Any]:
    """Plain numbers and text; None where the table does not tell."""
    xy = _placed(table.xy)
    by_trip = np.argsort(table.trip_ids, kind="stable")
    steps_m = np.linalg.norm(np.diff(table.xy[by_trip], axis=0), axis=1)
    steps_m = steps_m[(np.diff(table.trip_ids[by_trip]) == 0) & np.isfinite(steps_m)]
    gps_errors_m = np.linalg.norm(table.gps_xy - table.xy, axis=1)
    having = {sensor: table.filled(sensor) for sensor in SENSORS} | {
        "position": table.filled("x"),
        "orientation": table.filled(QUATERNION[0]) | table.filled("yaw_deg"),
        "gps": table.filled("gps_x"),
        "time": table.filled("timestamp_ns"),
        "intrinsics": table.filled(INTRINSICS[0]),
    }
    return {
        "source": table.source,
        "frames": len(table),
        "trips": len(np.unique(table.trip_ids)),
        "frames_with": {name: int(rows.sum()) for name, rows in having.items()},
        "splits": {
            split: {"frames": int(rows.sum()), "trips": len(np.unique(table.trip_ids[rows]))}
            for split in _SPLITS
            if (rows := table.where("split", split)).any()
        },
        "crs": table.crs,
        "extent_m": np.ptp(xy, axis=0).tolist() if len(xy) else None,
        "median_step_m": _median(steps_m),
        "median_gps_error_m": _median(gps_errors_m[np.isfinite(gps_errors_m)]),
        "dates_utc": _dates(table),
        "metadata": table.metadata_names,
    }


def summarise_coverage(benchmark: SplitCoverage) -> dict[str, Any]:
    nearest_m = benchmark.nearest_map_m
    radii_m = COVERAGE_RADII_M if len(nearest_m) else ()
    return {
        "map_frames": benchmark.map_frames,
        "map_frames_without_position": benchmark.map_frames - len(benchmark.map_xy),
        "queries": benchmark.queries,
        "queries_without_position": benchmark.unplaced_queries,
        "within_pct": {f"{m:g}": 100 * float((nearest_m <= m).mean()) for m in radii_m},
    }


def _placed(xy: np.ndarray) -> np.ndarray:
    return xy[np.isfinite(xy).all(axis=1)]


def _median(values: np.ndarray) -> float | None:
    return float(np.median(values)) if len(values) else None


def _dates(table: FrameTable) -> list[str] | None:
    if not table.has("timestamp_ns"):
        return None
    span = pc.min_max(table.columns["timestamp_ns"]).as_py()
    if span["min"] < _YEAR_2000_NS:
        return None
    return [str(np.datetime64(span[end] // 10**9, "s")) for end in ("min", "max")]
