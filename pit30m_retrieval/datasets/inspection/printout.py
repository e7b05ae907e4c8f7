"""A dataset's summary as text for a terminal."""

from collections.abc import Iterator
from typing import Any

_LISTED = 5


def format_summary(summary: dict[str, Any]) -> str:
    rows = [*_table_rows(summary), *_coverage_rows(summary), *_file_rows(summary)]
    rows += [("map check", _outcome(*item)) for item in summary["map_check"].items()]
    return "\n".join([summary["source"], *(f"  {label:<12}{text}" for label, text in rows)])


def _table_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "frames", _frames_and_trips(summary)
    for split, counts in summary["splits"].items():
        yield f"  {split}", _frames_and_trips(counts)
    having, total = summary["frames_with"], summary["frames"]
    held = [name if n == total else f"{name} ({n:,})" for name, n in having.items() if n]
    for label, names in (
        ("with", held),
        ("without", [name for name, count in having.items() if not count]),
        ("metadata", summary["metadata"]),
    ):
        if names:
            yield label, ", ".join(names)
    if extent := summary["extent_m"]:
        projection = f" in {summary['crs']}" if summary["crs"] else ""
        yield "extent", f"{extent[0]:,.1f} x {extent[1]:,.1f} m{projection}"
    if (step_m := summary["median_step_m"]) is not None:
        yield "spacing", f"{step_m:,.2f} m between a trip's frames (median)"
    if (error_m := summary["median_gps_error_m"]) is not None:
        yield "GPS error", f"{error_m:,.2f} m (median)"
    if dates := summary["dates_utc"]:
        yield "recorded", " to ".join(dates).replace("T", " ") + " UTC"


def _coverage_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, coverage in summary["coverage"].items():
        counts = []
        for key, noun in (("queries", "query"), ("map_frames", "map frame")):
            unplaced = coverage[f"{key}_without_position"]
            note = f" ({unplaced:,} without a position)" if unplaced else ""
            counts.append(_count(coverage[key], noun) + note)
        yield "coverage", ("" if name == "all" else f"{name}: ") + " against ".join(counts)
        if within := coverage["within_pct"]:
            shares = ", ".join(f"{pct:.1f}% within {m} m" for m, pct in within.items())
            yield "", f"nearest map frame: {shares}"
    for problem in summary["no_coverage"]:
        yield "coverage", f"not known: {problem}"


def _file_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for sensor, check in summary["files"].items():
        facts = [f"{len(check['unreadable']):,} unreadable"]
        if check["blank"]:
            facts.append(f"{len(check['blank']):,} blank")
        if sizes := check.get("sizes"):
            others = f" and {_count(len(sizes) - 1, 'other size')}" if len(sizes) > 1 else ""
            facts.append(f"{sizes[0]} pixels{others}")
        if points := check.get("points"):
            facts.append(" to ".join(f"{count:,}" for count in dict.fromkeys(points)) + " points")
        hint = " (check=all opens all)" if check["opened"] < check["files"] else ""
        yield sensor, f"opened {check['opened']:,} of {check['files']:,}{hint}: {', '.join(facts)}"
        for problem in check["unreadable"][:_LISTED]:
            yield "", problem
        if (more := len(check["unreadable"]) - _LISTED) > 0:
            yield "", f"and {more:,} more, which summary.json lists"


def _outcome(sensor: str, check: dict[str, Any]) -> str:
    if check["passed"]:
        return f"{sensor} passed: {check['agreeing']} of {check['pairs']} pairs fit their poses"
    return f"{sensor} {'undecided' if check['passed'] is None else 'FAILED'}: {check['problem']}"


def _frames_and_trips(counts: dict[str, Any]) -> str:
    return f"{counts['frames']:,} in {_count(counts['trips'], 'trip')}"


def _count(number: int, noun: str) -> str:
    plural = "queries" if noun == "query" else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"
