"""The paper's Fig. 7: Pearson's r between failing and each numeric column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.report.analysis.benchmark import Benchmark
from pit30m_retrieval.report.analysis.metadata import Column
from pit30m_retrieval.report.analysis.results import oracle_m

MAX_GPS_ERROR_M = 20.0

_MAX_COLUMNS = 16
_MIN_PAIRS = 3


@dataclass(frozen=True)
class Correlation:
    names: list[str]
    matrix: np.ndarray  # NaN where a pair has too few values, or one does not vary
    queries: int
    left_out: int  # for their GPS error


def correlate(benchmark: Benchmark, columns: Sequence[Column]) -> Correlation | None:
    """None if fewer than two things vary. Of many columns, those nearest to failing are kept."""
    rows = focus_rows = benchmark.focus.rows
    rows = rows[~(benchmark.first.numbers("gps_error_m")[rows] > MAX_GPS_ERROR_M)]
    errors_m = [(f"{method.name} fails", method.run.error_m) for method in benchmark.methods]
    if (best_m := oracle_m(benchmark)) is not None:
        errors_m.append(("Oracle fails", best_m))
    failing = _varying([(name, 1.0 * (m[rows] > benchmark.failure_m)) for name, m in errors_m])
    numeric = _varying([(one.name, one.values[rows]) for one in columns if not one.categories])
    if len(numeric) > _MAX_COLUMNS and failing:
        numeric.sort(key=lambda named: -np.nan_to_num(abs(pearson(named[1], failing[0][1]))))
    shown = failing + numeric[:_MAX_COLUMNS]
    if len(shown) < 2:
        return None
    matrix = np.eye(len(shown))
    for i, j in zip(*np.triu_indices(len(shown), 1), strict=True):
        matrix[i, j] = matrix[j, i] = pearson(shown[i][1], shown[j][1])
    return Correlation([name for name, _ in shown], matrix, len(rows), len(focus_rows) - len(rows))


def pearson(one: np.ndarray, other: np.ndarray) -> float:
    """Over the rows where both have a value."""
    both = ~(np.isnan(one) | np.isnan(other))
    if not (_varies(one[both]) and _varies(other[both])):
        return np.nan
    return float(np.corrcoef(one[both], other[both])[0, 1])


def _varying(named: list[tuple[str, np.ndarray]]) -> list[tuple[str, np.ndarray]]:
    return [(name, values) for name, values in named if _varies(values[~np.isnan(values)])]


def _varies(values: np.ndarray) -> bool:
    return len(values) >= _MIN_PAIRS and bool(np.ptp(values) > 0)
