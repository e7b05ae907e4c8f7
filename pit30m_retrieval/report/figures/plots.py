"""The page's figures again, through matplotlib: for papers and for wandb."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pit30m_retrieval.progress import progress
from pit30m_retrieval.report import palette
from pit30m_retrieval.report.analysis.benchmark import Benchmark, Method
from pit30m_retrieval.report.analysis.correlation import Correlation
from pit30m_retrieval.report.analysis.curves import Chart
from pit30m_retrieval.report.analysis.failures import error_classes
from pit30m_retrieval.report.analysis.findings import Findings
from pit30m_retrieval.report.analysis.metadata import Breakdown
from pit30m_retrieval.report.figures.style import new_figure
from pit30m_retrieval.report.text import one_line

_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "marked": {"marker": "o", "markersize": 3},
    "dashed": {"linestyle": "--", "linewidth": 1},
    "dotted": {"linestyle": ":", "linewidth": 1.3},
    "dots": {"linestyle": "", "marker": "o", "markersize": 2.5, "alpha": 0.5, "markeredgewidth": 0},
}
_MAX_VECTOR_POINTS = 3000
_LABEL_LENGTH = 40

_Plot = tuple[str, tuple[float, float], Callable[[Figure], None]]  # name, inches, drawing


def write_figures(findings: Sequence[Findings], folder: Path, suffix: str) -> list[Path]:
    paths: list[Path] = []
    for number, found in enumerate(findings, start=1):
        for name, inches, draw in progress(list(_plots(found)), "Drawing", unit="figure"):
            stem = f"figure-{number}-{name}" if len(findings) > 1 else f"figure-{name}"
            if (path := folder / f"{stem}{suffix}") in paths:
                path = folder / f"{stem}-{len(paths)}{suffix}"
            with new_figure(path, *inches) as figure:
                draw(figure)
            paths.append(path)
    return paths


def _plots(found: Findings) -> Iterator[_Plot]:
    benchmark, methods = found.benchmark, found.benchmark.methods
    for chart in (*found.accuracy_charts, *found.gps_charts):
        yield chart.name, (4.2, 3.1 + 0.15 * len(chart.series)), partial(_draw_chart, chart)
    for number, method in enumerate(methods, start=1):
        name = f"map-{number}" if len(methods) > 1 else "map"
        yield name, (5, 4.6), partial(_draw_map, benchmark, method)
    for breakdown in found.breakdowns:
        name = re.sub(r"[^a-z0-9]+", "-", f"by {breakdown.name.lower()}")[:50].strip("-")
        inches = 7, 1.2 + len(breakdown.bins) * (0.15 + 0.08 * len(methods))
        yield name, inches, partial(_draw_breakdown, benchmark, breakdown)
    if found.correlation:
        side_in = 2.5 + 0.36 * len(found.correlation.names)
        yield "correlation", (side_in, side_in - 0.6), partial(_draw_correlation, found.correlation)


def _draw_chart(chart: Chart, figure: Figure) -> None:
    axes = figure.subplots()
    lines = [
        axes.plot(one.x, one.y, color=one.colour, clip_on=False, **_STYLES[one.style])[0]
        for one in chart.series
    ]
    for name, scale, axis in (("x", chart.x, axes.xaxis), ("y", chart.y, axes.yaxis)):
        axes.set(**{f"{name}scale": "log" if scale.log else "linear", f"{name}label": scale.label})
        axis.set_ticks(scale.ticks, [f"{tick:g}" for tick in scale.ticks])
        axis.set_minor_locator(NullLocator())
        axes.set(**{f"{name}lim": (scale.low, scale.high)})
    axes.set_title(f"{chart.title}\n{chart.subtitle}", fontsize=9)
    _legend(figure, lines, [series.label for series in chart.series])


def _draw_map(benchmark: Benchmark, method: Method, figure: Figure) -> None:
    axes, run = figure.subplots(), method.run
    origin = np.floor(run.route_xy.min(axis=0))
    layers = [("map frames", palette.FAINT, run.route_xy)]
    classes = [one for one in error_classes(benchmark, run) if one.rows.any()]
    layers += [(one.label, one.colour, run.queries.xy[one.rows]) for one in classes]
    dots = []
    for _, colour, xy in layers:
        x, y = (xy - origin).T
        dots.append(axes.scatter(x, y, s=7, c=colour, lw=0, rasterized=len(x) > _MAX_VECTOR_POINTS))
    for layer, one in zip(dots[1:], classes, strict=True):
        layer.set_zorder(3 - one.rows.mean())  # the rarest on top
    axes.set_aspect("equal", "datalim")
    axes.set_title(one_line(method.name, 60))
    axes.set(xlabel=f"x {-origin[0]:+.0f} (m)", ylabel=f"y {-origin[1]:+.0f} (m)")
    labels = [label for label, _, _ in layers]
    figure.legend(dots, labels, loc="outside lower center", ncols=4, markerscale=2)


def _draw_breakdown(benchmark: Benchmark, breakdown: Breakdown, figure: Figure) -> None:
    counts, failures, medians = figure.subplots(1, 3, sharey=True)
    places, height = np.arange(len(breakdown.bins)), 0.8 / len(benchmark.methods)
    bars = counts.barh(places, [one.count for one in breakdown.bins], color=palette.FAINT)
    counts.bar_label(bars, padding=2, fontsize=7)
    counts.margins(x=0.2)
    handles = []
    for number, method in enumerate(benchmark.methods):
        scores = [one.scores[number] for one in breakdown.bins]
        at = places - 0.4 + height * (number + 0.5)
        handles.append(
            failures.barh(at, [s.failed_pct for s in scores], height, color=method.colour)
        )
        low, high = np.array([score.interval or (np.nan, np.nan) for score in scores]).T
        failures.plot([low, high], [at, at], color=palette.INK, linewidth=0.7)
        median_m = np.nan_to_num([score.median_m for score in scores], posinf=np.nan)
        medians.barh(at, median_m, height, color=method.colour)
    counts.set_yticks(places, [one_line(one.label, _LABEL_LENGTH) for one in breakdown.bins])
    counts.invert_yaxis()
    counts.set_xlabel("Queries")
    failures.set(xlabel=f"Failures: error above {benchmark.failure_m:g} m (%)", xlim=(0, None))
    medians.set_xlabel("Median error (m)")
    figure.suptitle(breakdown.name, fontsize=10)
    _legend(figure, handles, [method.name for method in benchmark.methods])


def _draw_correlation(correlation: Correlation, figure: Figure) -> None:
    axes = figure.subplots()
    axes.pcolormesh(correlation.matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    for (row, column), r in np.ndenumerate(correlation.matrix):
        if not np.isnan(r):
            colour = "white" if abs(r) > 0.6 else palette.INK
            axes.text(
                column + 0.5, row + 0.5, f"{r:z.2f}", c=colour, size=7, ha="center", va="center"
            )
    names = [one_line(name, _LABEL_LENGTH) for name in correlation.names]
    middles = np.arange(len(names)) + 0.5
    axes.set_xticks(middles, names, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks(middles, names)
    axes.invert_yaxis()
    axes.grid(visible=False)


def _legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    labels = [one_line(label, 60) for label in labels]
    columns = max(1, int(15 * figure.get_figwidth()) // (max(map(len, labels)) + 8))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)
