"""The figure of `navigate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from pit30m_retrieval.report import palette
from pit30m_retrieval.report.figures.style import new_figure
from pit30m_retrieval.simulation.city import City

_LOOKS = {"camera": ("C0", "o", 7), "lidar": ("C1", "s", 5), "both": ("C2", "x", 4)}
_BUILDING_HEIGHT_M = 7.0
_MARGIN_M = 14.0

Metrics = Mapping[str, Any]


def draw_navigation(metrics: Metrics, city: City, folder: Path) -> None:
    for suffix in ("png", "pdf"):
        with new_figure(folder / f"navigation.{suffix}", 9, 7) as figure:
            light, recall, delay, sites = figure.subplots(2, 2).ravel()
            _against_light(light, metrics)
            _against_recall(recall, metrics)
            _against_delay(delay, metrics)
            _crash_sites(sites, metrics, city)
            figure.suptitle("Closed-loop driving in the synthetic city")


def _plot(axes: Axes, x: Any, y: Any, sensor: str, line: str = "") -> None:
    colour, marker, size = _LOOKS[sensor]
    axes.plot(x, y, line + marker, color=colour, markersize=size, fillstyle="none", label=sensor)


def _of(metrics: Metrics, sensor: str) -> list[Metrics]:
    return [result for result in metrics["conditions"] if result["sensor"] == sensor]


def _failures(axes: Axes, metrics: Metrics, title: str, x_label: str) -> None:
    alone = metrics["odometry"]["failures_per_km"]
    axes.axhline(alone, color=palette.MUTED, linestyle="--", label="odometry alone")
    axes.set(title=title, xlabel=x_label, ylabel="failures per km")
    axes.legend()


def _against_light(axes: Axes, metrics: Metrics) -> None:
    for sensor in metrics["protocol"]["sensors"]:
        clear = [result for result in _of(metrics, sensor) if result["weather"] == "clear"]
        steps, failures = ([r[key] for r in clear] for key in ("light_step", "failures_per_km"))
        _plot(axes, steps, failures, sensor, line="-")
    _failures(axes, metrics, "Failures against light", "times that the light is halved")


def _against_recall(axes: Axes, metrics: Metrics) -> None:
    limit = ""
    for sensor in metrics["protocol"]["sensors"]:
        results = _of(metrics, sensor)
        limit = next(iter(results[0]["recall_pct"])) if results else limit
        recall = [result["recall_pct"][limit] for result in results]
        _plot(axes, recall, [result["failures_per_km"] for result in results], sensor)
    axes.set_xlim(-3, 103)
    _failures(axes, metrics, "Failures against recall, in all conditions", f"% within {limit}")


def _against_delay(axes: Axes, metrics: Metrics) -> None:
    if not metrics["delays"]:
        axes.set_axis_off()
        return
    for correct, label, colour in ((False, "on arrival", "C3"), (True, "at capture time", "C4")):
        results = [result for result in metrics["delays"] if result["correct_delay"] == correct]
        delays_s, errors_m = ([r[key] for r in results] for key in ("delay_s", "mean_error_m"))
        axes.plot(delays_s, errors_m, "-o", color=colour, label=f"fix applied {label}")
    title = f"Error against delay ({metrics['delays'][0]['sensor']})"
    axes.set(title=title, xlabel="delay, s", ylabel="mean position error, m", ylim=0)
    axes.legend()


def _crash_sites(axes: Axes, metrics: Metrics, city: City) -> None:
    low, high = city.shapes["low"], city.shapes["high"]
    tall = (low[:, 2] < 1) & (high[:, 2] > _BUILDING_HEIGHT_M)
    for corner, size in zip(low[tall], (high - low)[tall], strict=True):
        axes.add_patch(Rectangle(corner[:2], size[0], size[1], facecolor="#e6e9ee"))
    route = city.route.position(np.linspace(0, metrics["protocol"]["route_length_m"], 500))
    axes.plot(*route.T, color=palette.MUTED, linewidth=1)
    alone = np.reshape(metrics["odometry"]["crashes_xy"], (-1, 2))
    axes.plot(*alone.T, ".", color="black", markersize=4, label="odometry alone")
    for sensor in metrics["protocol"]["sensors"]:
        sites = [site for result in _of(metrics, sensor) for site in result["crashes_xy"]]
        x, y = np.reshape(sites, (-1, 2)).T
        _plot(axes, x, y, sensor=sensor)
    x_range, y_range = zip(
        route.min(axis=0) - _MARGIN_M, route.max(axis=0) + _MARGIN_M, strict=True
    )
    axes.set(
        title="Crash sites", xlabel="x, m", ylabel="y, m", xlim=x_range, ylim=y_range, aspect=1
    )
    axes.grid(False)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
