"""An estimate beside its reference, and how its errors grow."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from pit30m_retrieval.evaluation.trajectory.drift import LENGTHS_M, PRECISIONS, Segments
from pit30m_retrieval.evaluation.trajectory.scoring import TrajectoryScore
from pit30m_retrieval.evaluation.trajectory.start_end import EndFits
from pit30m_retrieval.report import palette
from pit30m_retrieval.report.figures.style import new_figure

_MAX_POINTS = 20_000
_DRIFT_LABELS = ("translation (%)", "rotation (deg/m)", "scale (multiplier)")


class PlanView:
    """Positions on the two axes along which `extent` spreads most: not every file has z up."""

    def __init__(self, axes: Axes, extent: np.ndarray) -> None:
        self.axes = axes
        # Of equal spreads z goes first, so that a straight drive is still seen from above.
        self._shown = np.delete(np.arange(3), 2 - np.ptp(extent, axis=0)[::-1].argmin())
        corner = extent.min(axis=0)[self._shown]
        self._origin = np.where(np.abs(corner) > 1e4, np.floor(corner / 100) * 100, 0)
        x_label, y_label = (
            f"{'xyz'[axis]} (m{f' from {start:,.0f}' if start else ''})"
            for axis, start in zip(self._shown, self._origin, strict=True)
        )
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_aspect("equal", adjustable="datalim")

    def project(self, positions: np.ndarray) -> np.ndarray:
        """(2, N) from (N, 3), thinned if there are many."""
        return np.asarray(_thinned(positions)[:, self._shown] - self._origin).T


def save_trajectory_figures(score: TrajectoryScore, folder: Path) -> None:
    """A figure that does not apply is removed, so that none is left from another run."""
    with new_figure(folder / "trajectory.png", 9.5, 4.2) as figure:
        plan, errors = figure.subplots(1, 2)
        view = _draw_reference(plan, score)
        aligned = score.alignment.move_points(score.pairs.estimate.positions)
        plan.plot(*view.project(aligned), linewidth=1, label="estimate")
        _legend_above(plan)
        _draw_errors(errors, score)
    for name in ("drift.png", "start_end.png"):
        (folder / name).unlink(missing_ok=True)
    if score.segments and len(score.segments.errors):
        _save_drift(score.segments, folder / "drift.png")
    if score.ends:
        _save_ends(score, score.ends, folder / "start_end.png")


def _draw_reference(axes: Axes, score: TrajectoryScore) -> PlanView:
    positions = score.pairs.reference.positions
    view = PlanView(axes, positions)
    broken = np.insert(positions, score.pairs.reference_holes() + 1, np.nan, axis=0)
    axes.plot(*view.project(broken), color=palette.MUTED, alpha=0.5, linewidth=3, label="reference")
    return view


def _draw_errors(axes: Axes, score: TrajectoryScore) -> None:
    pairs = score.pairs
    clock = pairs.reference.clock[pairs.in_reference]
    when = (clock - clock[0]) / 1e9 if pairs.timed else clock
    axes.plot(_thinned(when), _thinned(score.errors_m), ".", markersize=2 if len(when) > 99 else 6)
    rmse_m = score.metrics["ate_rmse_m"]
    axes.axhline(rmse_m, color=palette.MUTED, linestyle="--", label=f"RMSE {rmse_m:.4g} m")
    axes.set(xlabel="time (s)" if pairs.timed else "row", ylabel="absolute error (m)")
    axes.set_ylim(bottom=0)
    _legend_above(axes)


def _save_drift(segments: Segments, path: Path) -> None:
    lengths_m = np.unique(segments.lengths_m)
    # Stretches without a reference have no one length, and stand beyond the longest.
    places = np.minimum(lengths_m, 1.25 * LENGTHS_M[-1])
    names = [f"{length_m:g}" if np.isfinite(length_m) else "gaps" for length_m in lengths_m]
    with new_figure(path, 10.5, 3.2) as figure:
        for measure, axes in enumerate(figure.subplots(1, 3)):
            groups = [segments.errors[segments.lengths_m == one, measure] for one in lengths_m]
            low, median, high = np.array([np.percentile(group, [10, 50, 90]) for group in groups]).T
            axes.vlines(places, low, high, alpha=0.3, linewidth=6, label="10th to 90th percentile")
            axes.plot(places, median, "o", label="median")
            for (name, bounds), dashes in zip(PRECISIONS.items(), (":", "-.", "--"), strict=True):
                label = f"{name} precision"
                axes.axhline(bounds[measure], color=palette.MUTED, ls=dashes, lw=0.8, label=label)
            axes.set_xticks(places, names)
            axes.set(xlabel="segment length (m)", ylabel=_DRIFT_LABELS[measure])
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)


def _save_ends(score: TrajectoryScore, ends: EndFits, path: Path) -> None:
    with new_figure(path, 5.5, 4.8) as figure:
        view = _draw_reference(axes := figure.subplots(), score)
        for name, fit in (("start", ends.start), ("end", ends.end)):
            moved = fit.move_points(score.pairs.estimate.positions)
            axes.plot(*view.project(moved), linewidth=1, label=f"aligned to the {name}")
        _legend_above(axes)


def _legend_above(axes: Axes) -> None:
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)


def _thinned(values: np.ndarray) -> np.ndarray:
    """NaN rows stay, as they break a line."""
    kept = np.isnan(values.reshape(len(values), -1)[:, 0])
    kept[:: len(values) // _MAX_POINTS + 1] = True
    return values[kept]
