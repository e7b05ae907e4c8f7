"""The results table in the layout of the paper's Table II, with intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pit30m_retrieval.evaluation.metrics import MetricSettings, error_row
from pit30m_retrieval.report import text
from pit30m_retrieval.report.analysis.benchmark import Benchmark, Subset
from pit30m_retrieval.report.analysis.bootstrap import Interval

GPS_ALONE = "GPS alone"
CEILING = "Ceiling (nearest map frame)"


@dataclass(frozen=True)
class Cell:
    value: float | None
    interval: Interval = None
    in_metres: bool = False  # or else in percent

    @property
    def text(self) -> str:
        return self._format(self.value)

    @property
    def interval_text(self) -> str:
        return text.DASH.join(map(self._format, self.interval or ()))

    def _format(self, value: float | None) -> str:
        return text.metres(value) if self.in_metres else text.number(value)


@dataclass(frozen=True)
class Row:
    label: str
    cells: list[Cell]  # each threshold, the mean and the median
    colour: str | None = None  # only a run has one

    def repeats(self, others: Sequence["Row"]) -> bool:
        """Whether one of them shows every figure that this one has."""
        return any(
            all(
                own.value is None or own.text == cell.text
                for own, cell in zip(self.cells, other.cells, strict=True)
            )
            for other in others
        )


@dataclass(frozen=True)
class Block:
    data: str
    subset: Subset
    title: str
    rows: list[Row]

    def is_best(self, row: Row, column: int) -> bool:
        """Whether this run leads a comparison. A tie of all runs has no leader."""
        sign = -1 if row.cells[column].in_metres else 1
        scores = [sign * (one.cells[column].value or 0) for one in self.rows if one.colour]
        own = sign * (row.cells[column].value or 0)
        return bool(row.colour) and own == max(scores) > min(scores)


@dataclass(frozen=True)
class ResultsTable:
    thresholds_m: tuple[float, ...]
    blocks: list[Block]


def results_table(benchmarks: Sequence[Benchmark]) -> ResultsTable:
    protocols = [method.run.metrics["protocol"] for one in benchmarks for method in one.methods]
    thresholds_m = tuple(sorted({m for protocol in protocols for m in protocol["thresholds_m"]}))
    blocks = []
    for benchmark in benchmarks:
        for subset in benchmark.subsets:
            title = f"{benchmark.name}: {subset.title}" if len(benchmarks) > 1 else subset.title
            rows = _rows(benchmark, subset, thresholds_m)
            blocks.append(Block(benchmark.name, subset, title, rows))
    return ResultsTable(thresholds_m, blocks)


def measure(errors_m: np.ndarray, subset: Subset, thresholds_m: tuple[float, ...]) -> list[Cell]:
    errors_m, bootstrap = errors_m[subset.rows], subset.bootstrap
    figures = error_row(errors_m, MetricSettings(thresholds_m=thresholds_m))
    shares = [
        Cell(figures["within_pct"][f"{m:g}"], bootstrap.mean(100.0 * (errors_m <= m)))
        for m in thresholds_m
    ]
    mean = Cell(figures["mean_m"], bootstrap.mean(errors_m), in_metres=True)
    return [*shares, mean, Cell(figures["median_m"], bootstrap.median(errors_m), in_metres=True)]


def _rows(benchmark: Benchmark, subset: Subset, thresholds_m: tuple[float, ...]) -> list[Row]:
    """A fusion's sensors and the oracles are left out where the runs' own rows say the same."""
    runs = [
        Row(method.name, measure(method.run.error_m, subset, thresholds_m), method.colour)
        for method in benchmark.methods
    ]
    rows = []
    for method, own in zip(benchmark.methods, runs, strict=True):
        fused = method.run.metrics[subset.key]
        others = [row for row in runs if row is not own]
        sensors = (
            Row(f"{text.one_line(name)} alone", _copy(figures, thresholds_m))
            for name, figures in fused.get("alone", {}).items()
        )
        rows.append(own)
        if unseen := [row for row in sensors if not row.repeats([*others, *rows[:-1]])]:
            rows += [*unseen, Row("Oracle (best sensor)", _copy(fused["oracle"], thresholds_m))]
    if (best_m := oracle_m(benchmark)) is not None:
        oracle = Row("Oracle (best run for each query)", measure(best_m, subset, thresholds_m))
        rows += [] if oracle.repeats(rows) else [oracle]
    references = {GPS_ALONE: benchmark.gps_m, CEILING: benchmark.ceiling_m}
    return rows + [
        Row(label, measure(errors_m, subset, thresholds_m))
        for label, errors_m in references.items()
        if errors_m is not None
    ]


def oracle_m(benchmark: Benchmark) -> np.ndarray | None:
    errors_m = [method.run.error_m for method in benchmark.methods]
    return np.min(errors_m, axis=0) if len(errors_m) > 1 else None


def _copy(figures: Mapping[str, Any], thresholds_m: tuple[float, ...]) -> list[Cell]:
    """A row of metrics.json whose queries' errors are not kept, and so has no intervals."""
    shares = [Cell(figures["within_pct"].get(f"{m:g}")) for m in thresholds_m]
    return shares + [Cell(figures[name], in_metres=True) for name in ("mean_m", "median_m")]
