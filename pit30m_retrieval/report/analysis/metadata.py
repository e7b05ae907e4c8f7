"""The queries' metadata columns, and the errors in each of their bins or categories."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from pit30m_retrieval.frames.parsing.cells import is_text
from pit30m_retrieval.report.analysis.benchmark import Benchmark
from pit30m_retrieval.report.analysis.bootstrap import Interval
from pit30m_retrieval.report.analysis.scales import round_steps
from pit30m_retrieval.report.text import one_line

MAX_COLUMNS = 40

_MAX_BINS = 8
_MAX_CATEGORIES = 12
_MAX_KEPT_CATEGORIES = 2000
_GPS_EDGES_M = np.array([1.0, 2, 5, 10, 20, 50])
_FILE_SETTINGS = ("lidar_format", "intensity_max")


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray  # (Q,) numbers, or places in `categories`; NaN where empty
    categories: list[str] | None = None
    edges: np.ndarray | None = None


@dataclass(frozen=True)
class Score:
    failed_pct: float
    interval: Interval
    median_m: float


@dataclass(frozen=True)
class Bin:
    label: str
    count: int
    scores: list[Score]  # of each method


@dataclass(frozen=True)
class Breakdown:
    name: str
    bins: list[Bin]


def metadata_columns(benchmark: Benchmark) -> tuple[list[Column], list[str]]:
    """The columns that can tell queries apart, and the names of the others."""
    given: dict[str, pa.ChunkedArray] = {}
    for method in benchmark.methods:
        queries = method.run.queries
        for name in (*queries.metadata_names, "trip"):
            if queries.has(name) and name not in _FILE_SETTINGS:
                given.setdefault(name, queries.columns[name])
    columns: list[Column] = []
    left_out = []
    for name, cells in given.items():
        column = _column(one_line(name, 80), cells) if len(columns) < MAX_COLUMNS else None
        if column and len(np.unique(column.values[benchmark.focus.rows])) > 1:
            columns.append(column)
        elif name != "trip":
            left_out.append(one_line(name, 80))
    return columns, left_out


def gps_column(benchmark: Benchmark) -> Column | None:
    if benchmark.gps_m is None:
        return None
    return Column("GPS error (m)", benchmark.first.numbers("gps_error_m"), edges=_GPS_EDGES_M)


def break_down(benchmark: Benchmark, column: Column) -> Breakdown:
    focus, bins = benchmark.focus, []
    values = column.values[focus.rows]
    groups = (
        _categories(values, column.categories) if column.categories else _ranges(values, column)
    )
    errors_m = [method.run.error_m[focus.rows] for method in benchmark.methods]
    for label, inside in [*groups, ("(no value)", np.isnan(values))]:
        if inside.any():
            scores = []
            for error_m in errors_m:
                failed = np.where(inside, 100.0 * (error_m > benchmark.failure_m), np.nan)
                share, median_m = float(failed[inside].mean()), float(np.median(error_m[inside]))
                scores.append(Score(share, focus.bootstrap.mean(failed), median_m))
            bins.append(Bin(label, int(inside.sum()), scores))
    return Breakdown(column.name, bins)


def _column(name: str, cells: pa.ChunkedArray) -> Column | None:
    if not is_text(cells):
        values = np.asarray(cells.cast(pa.float64(), safe=False).to_numpy())
        return Column(name, np.where(np.abs(values) < 1e150, values, np.nan))  # squares must fit
    encoded = cells.combine_chunks().dictionary_encode()
    if len(encoded.dictionary) > min(max(len(cells) // 2, _MAX_CATEGORIES), _MAX_KEPT_CATEGORIES):
        return None  # names or ids
    places = encoded.indices.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return Column(name, places, [one_line(value, 60) for value in encoded.dictionary.to_pylist()])


def _categories(values: np.ndarray, names: list[str]) -> list[tuple[str, np.ndarray]]:
    places, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(places) <= _MAX_CATEGORIES:
        return [(names[int(place)], values == place) for place in places]
    by_count = places[np.argsort(-counts, kind="stable")]
    common, rare = np.split(by_count, [_MAX_CATEGORIES - 1])
    groups = [(names[int(place)], values == place) for place in common]
    return [*groups, (f"({len(rare)} others)", np.isin(values, rare))]


def _ranges(values: np.ndarray, column: Column) -> list[tuple[str, np.ndarray]]:
    """Bins of one round width, each holding its lower edge. Outliers join the outer two."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    edges, groups = column.edges, []
    if edges is None:
        if len(distinct) <= _MAX_BINS:
            return [(f"{value:.10g}", values == value) for value in distinct]
        if counts[0] > counts.sum() / 3:  # as on the dry days of a rain gauge
            groups.append((f"{distinct[0]:.10g}", values == distinct[0]))
            values = np.where(values == distinct[0], np.nan, values)
        low, high = np.nanquantile(values, [0.02, 0.98], method="nearest")
        low, high = (low, high) if high > low else (distinct[0], distinct[-1])
        edges = round_steps(low, high, _MAX_BINS)
    texts = [f"{edge:.15g}" for edge in edges]
    labels = [f"below {texts[0]}", *map(" to ".join, pairwise(texts)), f"{texts[-1]} or more"]
    places = np.where(np.isnan(values), -1, np.searchsorted(edges, values, side="right"))
    return groups + [(label, places == place) for place, label in enumerate(labels)]
