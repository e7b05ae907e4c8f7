"""A dataset from above, and how near its queries come to the map."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pit30m_retrieval.datasets.inspection.summary import COVERAGE_RADII_M, SplitCoverage
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.frames.table import FrameTable

_MAX_DOTS = 100_000
_GREY, _MAP_GREY = "#555555", "#c4c4c4"
_COLOURS = {"val": "#e69f00", "test": "#0072b2", "train": "#009e73", "all": "#0072b2"}


def draw_dataset(table: FrameTable, benchmarks: Sequence[SplitCoverage], path: Path) -> bool:
    """Returns whether there were positions or GPS fixes to draw."""
    xy = table.xy if table.has("x", "y") else table.gps_xy
    xy = xy[np.isfinite(xy).all(axis=1)]
    if not len(xy):
        return False
    measured = [benchmark for benchmark in benchmarks if len(benchmark.query_xy)]
    figure = Figure(figsize=(12 if measured else 7, 6), layout="constrained")
    axes = figure.subplots(1, 2 if measured else 1, squeeze=False)[0]
    _draw_places(axes[0], table, xy, measured)
    if measured:
        _draw_coverage(axes[1], measured)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    with write_aside(path) as aside:
        figure.savefig(aside, format="png", dpi=130)
    return True


def _draw_places(
    axes: Axes, table: FrameTable, xy: np.ndarray, benchmarks: Sequence[SplitCoverage]
) -> None:
    # Seven-digit coordinates would crowd the axes.
    origin = np.where(np.abs(xy[0]) > 1e4, np.floor(xy.min(axis=0) / 100) * 100, 0)
    layers = []
    if benchmarks:
        layers.append(("map", np.vstack([each.map_xy for each in benchmarks]), _MAP_GREY, 9.0))
    layers.append(("all frames" if table.has("x", "y") else "GPS fixes", xy, _GREY, 1.0))
    layers += [(_label(each), each.query_xy, _COLOURS[each.name], 3.0) for each in benchmarks]
    for label, points, colour, size in layers:
        shown = points[:: len(points) // _MAX_DOTS + 1] - origin
        scale = 2 if len(xy) < 500 else 1
        axes.plot(*shown.T, ".", color=colour, markersize=size * scale, label=label)
    x_label, y_label = (
        f"{axis} (m{f' from {start:,.0f}' if start else ''})"
        for axis, start in zip("xy", origin, strict=True)
    )
    title = f"{len(table):,} frames" + (f", {table.crs}" if table.crs else "")
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title[:80], parse_math=False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, frameon=False, markerscale=2
    )


def _draw_coverage(axes: Axes, benchmarks: Sequence[SplitCoverage]) -> None:
    radii_m = np.geomspace(0.05, 100, 400)
    for benchmark in benchmarks:
        within = np.searchsorted(np.sort(benchmark.nearest_map_m), radii_m, side="right")
        percent = 100 * within / len(benchmark.nearest_map_m)
        axes.plot(radii_m, percent, color=_COLOURS[benchmark.name], label=_label(benchmark))
    axes.set(xscale="log", ylim=(-1, 101), title="The best that retrieval alone can do")
    axes.set(xlabel="distance (m)", ylabel="queries with a map frame within it (%)")
    axes.set_xticks(COVERAGE_RADII_M, [f"{radius_m:g}" for radius_m in COVERAGE_RADII_M])
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", frameon=False)


def _label(benchmark: SplitCoverage) -> str:
    return "queries" if benchmark.name == "all" else f"{benchmark.name} queries"
