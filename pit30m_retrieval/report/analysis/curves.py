"""The charts as data, for the page and for matplotlib to draw alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pit30m_retrieval.report import palette
from pit30m_retrieval.report.analysis.benchmark import Benchmark, Subset
from pit30m_retrieval.report.analysis.results import GPS_ALONE
from pit30m_retrieval.report.analysis.scales import log_steps, round_steps

_MAX_DOTS = 1500
_FEWEST_IN_BIN = 5  # the share right among fewer answers is noise
_DOT_RANGE_M = (0.01, 1e5)


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: np.ndarray
    log: bool = False


@dataclass(frozen=True)
class Series:
    label: str
    x: np.ndarray
    y: np.ndarray
    colour: str
    style: Literal["line", "marked", "dashed", "dotted", "dots"] = "line"


@dataclass(frozen=True)
class Chart:
    name: str  # of its file
    title: str
    subtitle: str
    x: Axis
    y: Axis
    series: list[Series]
    folded: bool = False  # the page shows it on request

    @property
    def is_flat(self) -> bool:
        """Whether every run's curve is level, so that the results table says as much."""
        curves = (one for one in self.series if one.style not in ("dashed", "dotted"))
        return all(one.style != "dots" and np.ptp(one.y) == 0 for one in curves)


def accuracy_charts(benchmark: Benchmark) -> list[Chart]:
    focus, *others = benchmark.subsets
    charts = [_by_distance(benchmark, focus), _by_rank(benchmark, focus)]
    charts += [_confidence(benchmark), _reliability(benchmark)]
    for subset in others:
        charts += [replace(by(benchmark, subset), folded=True) for by in (_by_distance, _by_rank)]
    return [chart for chart in charts if chart.series]


def gps_charts(benchmark: Benchmark) -> list[Chart]:
    if benchmark.gps_m is None:
        return []
    return [*_against_gps(benchmark, benchmark.gps_m), *_radius_sweep(benchmark)]


def share_within(errors_m: np.ndarray, limits_m: np.ndarray) -> np.ndarray:
    return 100 * np.searchsorted(np.sort(errors_m), limits_m, side="right") / len(errors_m)


def _by_distance(benchmark: Benchmark, subset: Subset) -> Chart:
    thresholds_m = benchmark.first.metrics["protocol"]["thresholds_m"]
    axis = _log_axis("Distance (m)", min(thresholds_m) / 5, max(thresholds_m) * 4)
    limits_m = np.union1d(np.geomspace(axis.low, axis.high, 120), thresholds_m)

    def curve(errors_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return limits_m, share_within(errors_m[subset.rows], limits_m)

    series = [Series(one.name, *curve(one.run.error_m), one.colour) for one in benchmark.methods]
    if benchmark.gps_m is not None:
        series.append(Series(GPS_ALONE, *curve(benchmark.gps_m), palette.MUTED, "dotted"))
    series.append(Series("Ceiling", *curve(benchmark.ceiling_m), palette.INK, "dashed"))
    title, share = "Localized within a distance", _percent_axis("Queries (%)")
    return Chart(f"distance-{subset.key}", title, subset.title, axis, share, series)


def _by_rank(benchmark: Benchmark, subset: Subset) -> Chart:
    radius_m, series = benchmark.first.match_radius_m, []
    for method in benchmark.methods:
        found = np.logical_or.accumulate(method.run.candidates_m[subset.rows] <= radius_m, axis=1)
        ranks, recall = np.arange(1, found.shape[1] + 1), 100 * found.mean(axis=0)
        series.append(Series(method.name, ranks, recall, method.colour, "marked"))
    ends = np.array([1, max(2, *(len(one.x) for one in series))])
    if benchmark.gps_m is not None:
        level = share_within(benchmark.gps_m[subset.rows], np.full(2, radius_m))
        series.append(Series(GPS_ALONE, ends, level, palette.MUTED, "dotted"))
    level = share_within(benchmark.ceiling_m[subset.rows], np.full(2, radius_m))
    series.append(Series("Ceiling", ends, level, palette.INK, "dashed"))
    ticks = np.union1d([1], np.ceil(round_steps(1, ends[1], 5)))
    axes = Axis("Candidates (N)", 1, ends[1], ticks), _percent_axis("Recall (%)", series)
    title = f"Recall@N within {radius_m:g} m"
    return Chart(f"recall-{subset.key}", title, subset.title, *axes, series)


def _confidence(benchmark: Benchmark) -> Chart:
    series = []
    for method in benchmark.methods:
        confidence = method.run.metrics["confidence"]
        recall, precision = (
            np.array(confidence["curve"][k]) for k in ("recall_pct", "precision_pct")
        )
        if len(recall):
            label = f"{method.name} (AP {confidence['average_precision_pct']:.1f})"
            steps = np.append(0, recall), np.append(precision[0], precision)
            series.append(Series(label, *steps, method.colour))
    subtitle = f"An answer within {benchmark.first.match_radius_m:g} m is right"
    axes = _percent_axis("Recall (%)"), _percent_axis("Precision (%)", series)
    return Chart("confidence", "Accepting the surest answers", subtitle, *axes, series)


def _reliability(benchmark: Benchmark) -> Chart:
    """Results that were saved before confidence was a probability have no bins."""
    series = []
    for method in benchmark.methods:
        confidence = method.run.metrics["confidence"]
        if (bins := confidence.get("reliability")) and bins["answers"]:
            shown = np.array(bins["answers"]) >= min(_FEWEST_IN_BIN, max(bins["answers"]))
            label = f"{method.name} (off by {confidence['calibration_error_pct']:.1f} points)"
            stated, right = (np.array(bins[k])[shown] for k in ("confidence_pct", "right_pct"))
            series.append(Series(label, stated, right, method.colour, "marked"))
    if series:
        ends = np.array([0, 100])
        series.append(Series("Calibrated", ends, ends, palette.MUTED, "dotted"))
    subtitle = f"Answers by confidence; right within {benchmark.first.match_radius_m:g} m"
    axes = _percent_axis("Confidence (%)"), _percent_axis("Right (%)")
    return Chart("reliability", "Reliability of the confidence", subtitle, *axes, series)


def _against_gps(benchmark: Benchmark, gps_m: np.ndarray) -> Iterator[Chart]:
    rows = benchmark.focus.rows
    rows = np.random.default_rng(0).permutation(rows[np.isfinite(gps_m[rows])])[:_MAX_DOTS]
    series = []
    for method in benchmark.methods:
        if len(answered := rows[np.isfinite(method.run.error_m[rows])]):
            x, y = np.clip([gps_m[answered], method.run.error_m[answered]], *_DOT_RANGE_M)
            series.append(Series(method.name, x, y, method.colour, "dots"))
    if series:
        both_m = np.concatenate([values for one in series for values in (one.x, one.y)])
        ends = np.array([both_m.min() / 1.5, both_m.max() * 1.5])
        series.append(Series("As good as GPS", ends, ends, palette.MUTED, "dotted"))
        axes = _log_axis("GPS error (m)", *ends), _log_axis("Error (m)", *ends)
        subtitle = benchmark.focus.title + (", sampled" if len(rows) == _MAX_DOTS else "")
        yield Chart("gps-error", "Error against GPS error", subtitle, *axes, series)


def _radius_sweep(benchmark: Benchmark) -> Iterator[Chart]:
    methods = [one for one in benchmark.methods if one.run.metrics.get("gps_radius_sweep")]
    series: list[Series] = []
    for method in methods:
        sweep = sorted(method.run.metrics["gps_radius_sweep"], key=lambda row: row["radius_m"])
        radii_m, limits = np.array([row["radius_m"] for row in sweep]), list(sweep[0]["within_pct"])
        alone = len(benchmark.methods) == 1
        for limit in limits if alone else [_nearest(limits, benchmark.failure_m)]:
            shares = np.array([row["within_pct"][limit] for row in sweep])
            label = f"within {limit} m" if alone else f"{method.name}, within {limit} m"
            colour = palette.series_colour(len(series)) if alone else method.colour
            series.append(Series(label, radii_m, shares, colour, "marked"))
    if series:
        radii_m = np.concatenate([one.x for one in series])
        radius = _log_axis("Search radius (m)", radii_m.min() / 1.2, radii_m.max() * 1.2)
        axes = radius, _percent_axis("Queries (%)")
        subtitle = f"{benchmark.subsets[-1].title}; retrieval alone"
        yield Chart("gps-radius", "Other radii around the GPS fix", subtitle, *axes, series)


def _nearest(limits: Sequence[str], wanted_m: float) -> str:
    return min(limits, key=lambda limit: abs(float(limit) - wanted_m))


def _percent_axis(label: str, fit: Sequence[Series] = ()) -> Axis:
    """From 0, or from higher up if all the series to `fit` lie there."""
    lowest = min((series.y.min() for series in fit), default=0)
    low = next((start for start in (95, 90, 75, 50) if start < lowest), 0)
    return Axis(label, low, 100, round_steps(low, 100, 5))


def _log_axis(label: str, low: float, high: float) -> Axis:
    return Axis(label, low, high, log_steps(low, high), log=True)
