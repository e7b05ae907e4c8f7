"""Everything that is worked out about one benchmark."""

from dataclasses import dataclass

from pit30m_retrieval.report.analysis.benchmark import Benchmark
from pit30m_retrieval.report.analysis.correlation import Correlation, correlate
from pit30m_retrieval.report.analysis.curves import Chart, accuracy_charts, gps_charts
from pit30m_retrieval.report.analysis.metadata import (
    Breakdown,
    Column,
    break_down,
    gps_column,
    metadata_columns,
)


@dataclass(frozen=True)
class Findings:
    benchmark: Benchmark
    accuracy_charts: list[Chart]
    gps_charts: list[Chart]
    columns: list[Column]
    unused_columns: list[str]
    breakdowns: list[Breakdown]  # of each column, then of the GPS error
    correlation: Correlation | None

    def breakdowns_alike(self) -> list[list[Breakdown]]:
        """Grouped where their figures are the same, as they are for columns of one value a trip."""
        groups: dict[tuple[str, ...], list[Breakdown]] = {}
        for breakdown in self.breakdowns:
            figures = tuple(sorted(repr((one.count, one.scores)) for one in breakdown.bins))
            groups.setdefault(figures, []).append(breakdown)
        return list(groups.values())


def analyse(benchmark: Benchmark) -> Findings:
    columns, unused = metadata_columns(benchmark)
    conditions = [*columns, gps] if (gps := gps_column(benchmark)) else columns
    return Findings(
        benchmark,
        accuracy_charts(benchmark),
        gps_charts(benchmark),
        columns,
        unused,
        [break_down(benchmark, column) for column in conditions],
        correlate(benchmark, conditions),
    )
