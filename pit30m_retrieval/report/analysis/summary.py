"""The headline figures, and exactly what was run on what."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pit30m_retrieval.evaluation.printout import format_counts
from pit30m_retrieval.frames.storage.access import without_query
from pit30m_retrieval.report.analysis.benchmark import Benchmark, Method
from pit30m_retrieval.report.analysis.results import Cell, measure
from pit30m_retrieval.report.text import counted, metres, number, one_line

_SENSORS = {"image": "camera", "lidar": "LiDAR"}
_DESCRIBED = ("model", "sensor", "data", "search", "refine", "tracked", "encoder_from", "note")
_DESCRIBED_RECORDS = ("encoders", "exact_search")


@dataclass(frozen=True)
class Headline:
    figure: str
    caption: str
    detail: str
    method: Method | None = None


def headlines(benchmark: Benchmark, comparing: bool) -> list[Headline]:
    if comparing:
        return [_against_first(benchmark, method) for method in benchmark.methods]
    run, focus = benchmark.first, benchmark.focus
    limits_m = tuple(sorted({benchmark.failure_m, run.match_radius_m}))
    *shares, _, median = measure(run.error_m, focus, limits_m)
    shown = [
        Headline(f"{share.text}%", f"within {limit_m:g} m", _interval(share))
        for share, limit_m in zip(shares, limits_m, strict=True)
    ]
    shown.append(Headline(f"{median.text} m", "median error", _interval(median)))
    confidence = run.metrics["confidence"]
    caption = f"of all {counted(int(run.scored.sum()))} accepted"
    right = f"{number(confidence['precision_pct'])}% of those within {run.match_radius_m:g} m"
    accepted = confidence["accepted"]
    shown.append(Headline(f"{accepted:,}", caption, right if accepted else ""))
    return shown


def caveats(method: Method) -> str:
    return "; ".join(format_counts(method.run.metrics["counts"]))


def run_facts(method: Method, focus_key: str) -> dict[str, str]:
    metrics = method.run.metrics
    run, counts, search = metrics["run"], metrics["counts"], metrics["run"]["search"]
    sensors = sorted({_SENSORS[sensor] for sensor in method.run.sensors})
    where = f"within {search['radius_m']:g} m of the GPS fix" if search["mode"] == "gps" else None
    whole_map = "the whole map" + ("" if run.get("exact_search", True) else ", through its index")
    facts = {
        "Model": f"{run['model']} ({' and '.join(sensors)})",
        "Encoder from": run.get("encoder_from") or "",
        "Fingerprint": ", ".join(one["fingerprint"][:12] for one in run.get("encoders", ())),
        "Data": without_query(run["data"]),
        "Size": f"{counted(counts['queries'])}, {counts['map_frames']:,} map frames",
        "Search": (where or whole_map) + _other_settings(search, "mode", "radius_m"),
        "Refinement": run["refine"]["method"] + _other_settings(run["refine"], "method"),
        "Tracking": "over each trip" if run["tracked"] else "",
    }
    if run["refine"]["method"] != "none" and (pose := metrics[focus_key].get("pose")):
        facts |= _pose_facts(pose)
    others = [key for key in run if key not in (*_DESCRIBED, *_DESCRIBED_RECORDS) and run[key]]
    facts |= {key.capitalize(): str(run[key]) for key in others}
    return {name: one_line(fact, 400) for name, fact in facts.items() if fact}


def _other_settings(settings: Mapping[str, Any], *named: str) -> str:
    others = [f"{key}={value}" for key, value in settings.items() if key not in named]
    return f" ({', '.join(others)})" if others else ""


def _pose_facts(pose: Mapping[str, Any]) -> dict[str, str]:
    facts = {"Median pose error": f"{metres(pose['median_m'])} m, {number(pose['median_deg'], 2)}°"}
    for preset, shares in pose["within_pct"].items():
        cells = (f"{number(share)}% within {limit}" for limit, share in shares.items())
        facts[f"Pose ({preset.replace('_', ' ')})"] = "; ".join(cells)
    return facts


def _against_first(benchmark: Benchmark, method: Method) -> Headline:
    focus, limit_m, first = benchmark.focus, benchmark.failure_m, benchmark.methods[0]
    share = measure(method.run.error_m, focus, (limit_m,))[0]
    detail = _interval(share)
    if method is not first:
        own, other = (100.0 * (one.run.error_m[focus.rows] <= limit_m) for one in (method, first))
        detail = f"{(own - other).mean():+.1f} points against the first"
        if interval := focus.bootstrap.mean(own - other):
            detail += f" ({interval[0]:+.1f}\u00a0to\u00a0{interval[1]:+.1f})"
    return Headline(f"{share.text}%", f"within {limit_m:g} m", detail, method)


def _interval(cell: Cell) -> str:
    return f"95% interval {cell.interval_text}" if cell.interval else ""
