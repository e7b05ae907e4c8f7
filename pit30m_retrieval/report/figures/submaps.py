"""The precision-coverage curves of a broken run, and its submaps once joined."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from pit30m_retrieval.evaluation.submaps.truth import Truth
from pit30m_retrieval.localization.merging.joining import Joining
from pit30m_retrieval.localization.merging.run import BrokenRun
from pit30m_retrieval.report import palette
from pit30m_retrieval.report.figures.style import new_figure
from pit30m_retrieval.report.figures.trajectory import PlanView

_MAX_NAMED = 20
_NAME_LENGTH = 20


def save_submap_figures(
    metrics: Mapping[str, Any],
    run: BrokenRun,
    joining: Joining | None,
    truth: Truth | None,
    folder: Path,
) -> None:
    """A figure that does not apply is removed, so that none is left from another run."""
    curves, joined = folder / "precision_coverage.png", folder / "joined.png"
    curves.unlink(missing_ok=True)
    joined.unlink(missing_ok=True)
    if truth and len(run) > 1:
        with new_figure(curves, 6.5, 3.6) as figure:
            _draw_curves(figure.subplots(), metrics)
    if joining:
        with new_figure(joined, 7.5, 5.5) as figure:
            _draw_joined(figure.subplots(), run, joining, truth)


def _draw_curves(axes: Axes, metrics: Mapping[str, Any]) -> None:
    for (name, rule), dashes in zip(metrics["rules"].items(), ("-", "-", "--"), strict=False):
        if precision := rule["precision"]:
            points = [0, *rule["coverage"]], [precision[0], *precision]
            label = f"{name}: area {rule['area']:.3f}"
            axes.plot(*points, marker=".", markevery=slice(1, None), linestyle=dashes, label=label)
    axes.axvline(metrics["true_coverage"], color=palette.MUTED, ls=":", label="true coverage")
    if (merging := metrics["merging"]) and merging["merges"]:
        point = merging["coverage"], merging["precision"]
        axes.plot(*point, "*", color="black", markersize=10, label="verified merges")
    axes.set(xlabel="coverage", ylabel="precision", xlim=(0, 1.03), ylim=(0, 1.05))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _draw_joined(axes: Axes, run: BrokenRun, joining: Joining, truth: Truth | None) -> None:
    poses, group = joining.poses(run), joining.groups(run)[0]
    rows = np.concatenate([run.rows[submap] for submap in group])
    positions = poses[:, :3, 3]
    if truth:
        positions = truth.align(poses, rows)[0].move_points(positions)
    view = PlanView(axes, positions[rows])
    # Handles are listed by hand, as matplotlib would hide a name that starts with an underscore.
    legend = []
    if truth:
        for own in run.rows:
            (line,) = axes.plot(*view.project(truth.poses[own, :3, 3]), color=palette.FAINT, lw=5)
        legend.append((line, "reference"))
    for rank, submap in enumerate(group):
        colour = colormaps["tab20"]((2 * rank + rank // 10) % 20)
        (line,) = axes.plot(*view.project(positions[run.rows[submap]]), color=colour, lw=1.3)
        if len(group) <= _MAX_NAMED:
            legend.append((line, run.names[submap][:_NAME_LENGTH]))
    linked = [link.row for merge in joining.merges if merge.source in group for link in merge.links]
    if linked:
        (dots,) = axes.plot(*view.project(positions[linked]), ".", color="black", markersize=3)
        legend.append((dots, "links"))
    axes.set_title(f"{len(group)} of {len(run)} submaps joined")
    if legend:
        axes.legend(*zip(*legend, strict=True), loc="upper left", bbox_to_anchor=(1, 1))
