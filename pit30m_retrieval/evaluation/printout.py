"""Metrics as text for a terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pit30m_retrieval.localization.estimates import PROBLEM_PREFIX

_COUNTED = {
    "empty_neighbourhood": "queries had no map frame near their GPS fix, and count as misses",
    "global_fallback": "queries had no map frame near their GPS fix, and were searched globally",
    "unreadable": "queries could not be read, and count as misses",
    "unreadable_map_frames": "map frames could not be read, and were left out",
    "without_position": "queries have no true position, and are not scored",
}


def format_metrics(metrics: Mapping[str, Any]) -> str:
    run, radius_m = metrics["run"], metrics["protocol"]["match_radius_m"]
    method = method_name(run)
    lines = [f"{run['data']}: {metrics['counts']['map_frames']} map frames"]
    titles = {
        "all": "All {} queries",
        "covered": f"The {{}} covered queries (a map frame within {radius_m:g} m)",
    }
    if metrics["all"]["queries"] == metrics["covered"]["queries"]:
        titles = {"all": f"All {{}} queries (each has a map frame within {radius_m:g} m)"}
    for subset, title in titles.items():
        results = metrics[subset]
        lines += ["", title.format(results["queries"])]
        if results["queries"]:
            lines.append(format_rows({method: results["method"], **reference_rows(results)}))
            recall = results["method"]["recall_pct"]
            shares = "  ".join(f"@{n} {_number(share, 1)}" for n, share in recall.items())
            lines.append(f"Recall within {radius_m:g} m: {shares}")
            if "pose" in results:
                lines += _format_pose_recall(results["pose"])
                lines += _format_pose(results["pose"]) if run["refine"]["method"] != "none" else []
    lines += ["", _format_confidence(metrics["confidence"], radius_m)]
    return "\n".join([*lines, *format_counts(metrics["counts"])])


def format_run_pairs(scores: dict[str, Any]) -> str:
    return (
        f"{scores['queries']:,} queries, {scores['runs']} runs, {len(scores['pairs'])} pairs of "
        f"runs; correct within {scores['radius_m']:g} m\n"
        f"AR@1   {scores['average_recall_at_1']:6.2f}%\n"
        f"AR@1%  {scores['average_recall_at_1_percent']:6.2f}%"
    )


def method_name(run: Mapping[str, Any]) -> str:
    name: str = ("GPS + " if run["search"]["mode"] == "gps" else "") + run["model"]
    name += ", refined" if run["refine"]["method"] != "none" else ""
    return name + (", tracked" if run["tracked"] else "")


def _format_pose(pose: Mapping[str, Any]) -> list[str]:
    lines = [
        f"Median pose error: {_number(pose['median_m'], 3)} m, {_number(pose['median_deg'], 2)} deg"
    ]
    for preset, shares in pose["within_pct"].items():
        lines.append(f"  {preset}: {_format_limits(shares)}")
    return lines


def _format_pose_recall(pose: Mapping[str, Any]) -> list[str]:
    """The deepest only. All zeros say nothing, as a map without orientations gives them."""
    recall = pose.get("recall_pct", {})
    shares = recall.get(deepest := max(recall, key=int, default=None), {})
    return [f"Recall@{deepest} within {_format_limits(shares)}"] if any(shares.values()) else []


def _format_limits(shares: Mapping[str, float]) -> str:
    return "  ".join(f"({limit}) {_number(share, 1)}" for limit, share in shares.items())


def _format_confidence(confidence: Mapping[str, Any], radius_m: float) -> str:
    if not confidence["accepted"]:
        return "No answer is accepted"
    right, covered = (
        _number(confidence[f"{key}_pct"], 1) for key in ("precision", "covered_accepted")
    )
    return (
        f"{confidence['accepted']} answers are accepted, and {right}% of those are within "
        f"{radius_m:g} m; {covered}% of the covered queries are accepted"
    )


def reference_rows(results: Mapping[str, Any]) -> dict[str, Any]:
    alone = {f"{name} alone": row for name, row in results.get("alone", {}).items()}
    names = {
        "oracle": "Oracle (best sensor)",
        "gps": "GPS alone",
        "ceiling": "Ceiling (nearest map frame)",
    }
    return alone | {label: results[key] for key, label in names.items() if key in results}


def format_counts(counts: Mapping[str, int]) -> list[str]:
    problems = {key: f"queries have a {key}" for key in counts if key.startswith(PROBLEM_PREFIX)}
    meanings = _COUNTED | problems
    return [f"{counts[key]} {meaning}" for key, meaning in meanings.items() if counts.get(key)]


def format_rows(rows: Mapping[str, Mapping[str, Any]]) -> str:
    """The layout of the paper's Table II."""
    thresholds = next(iter(rows.values()))["within_pct"]
    table = [["% within", *(f"{metres} m" for metres in thresholds), "mean m", "median m"]]
    for label, row in rows.items():
        shares = (_number(share, 1) for share in row["within_pct"].values())
        table.append([label, *shares, _number(row["mean_m"], 2), _number(row["median_m"], 2)])
    return align_columns(table)


def align_columns(table: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for label, *cells in table:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join([label.ljust(widths[0]), *padded]))
    return "\n".join(lines)


def _number(value: float | None, decimals: int) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.{decimals}f}"
