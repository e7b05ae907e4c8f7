"""What the page's script needs for the map, the query viewer and the gallery."""

import base64
import json
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any
from urllib.parse import quote

import numpy as np

from pit30m_retrieval.evaluation.metrics import distance_m
from pit30m_retrieval.frames.storage.access import without_query
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.report.analysis.benchmark import Benchmark
from pit30m_retrieval.report.analysis.failures import (
    error_classes,
    outcomes,
    rows_by_interest,
    worst_failures,
)
from pit30m_retrieval.report.analysis.findings import Findings
from pit30m_retrieval.report.pictures import MAX_PICTURE_BYTES
from pit30m_retrieval.report.run import Run
from pit30m_retrieval.report.text import one_line

_MAX_DOTS = 20_000
_MAX_DATA_BYTES = 18_000_000
_LOCAL_FOLDER = re.compile(r"/[^/]|[A-Za-z]:/")  # not a URL, and not //server/share


def explorer_data(findings: Sequence[Findings]) -> dict[str, Any]:
    """Columns with one entry a dot. Files are places in `files`, and null stands for no value."""
    places: dict[str, int] = {}
    benchmarks = [_benchmark(found, places) for found in findings]
    files = [without_query(file) for file in places]
    root = _shared_folder(files)
    linked = findings[0].benchmark.settings.pictured_queries and _LOCAL_FOLDER.match(root)
    data = {
        "benchmarks": benchmarks,
        "files": [one_line(file.removeprefix(root), 160) for file in files],
        "folder": f"file:///{quote(root.lstrip('/'), safe='/:')}" if linked else None,
    }
    room = min(MAX_PICTURE_BYTES, (_MAX_DATA_BYTES - len(json.dumps(data))) * 3 // 4)
    return data | {"pictures": _pictures(findings, places, room)}


def _shared_folder(files: list[str]) -> str:
    first, last = (pick(files, default="").split("/")[:-1] for pick in (min, max))
    shared = takewhile(lambda parts: parts[0] == parts[1], zip(first, last, strict=False))
    return "".join(f"{part}/" for part, _ in shared)


def _benchmark(found: Findings, places: dict[str, int]) -> dict[str, Any]:
    benchmark, first = found.benchmark, found.benchmark.first
    ranked = [rows_by_interest(benchmark, method.run) for method in benchmark.methods]
    rows = np.flatnonzero(first.scored)
    if len(rows) > _MAX_DOTS:  # an even sample, and the queries that have pictures
        pictured = [one[: max(benchmark.settings.pictured_queries, 20)] for one in ranked]
        rows = np.unique(np.concatenate([rows[:: 1 + len(rows) // _MAX_DOTS], *pictured]))
    origin = first.route_xy.min(axis=0)
    route = np.unique(np.round(first.route_xy - origin, 1), axis=0)
    return {
        "sampled": len(rows) < int(first.scored.sum()),
        "route": {"x": _rounded(route[:, 0], 1), "y": _rounded(route[:, 1], 1)},
        "row": rows.tolist(),
        "truth": _poses(first.queries.xy[rows] - origin, first.queries.yaw_rad[rows]),
        "gps": _poses(first.queries.gps_xy[rows] - origin),
        "ceiling": _rounded(benchmark.ceiling_m[rows], 3),
        "columns": [
            {"name": one.name, "categories": one.categories, "values": _short(one.values[rows])}
            for one in found.columns
        ],
        "runs": [_run(benchmark, one.run, rows, origin, places) for one in benchmark.methods],
    }


def _run(
    benchmark: Benchmark, run: Run, rows: np.ndarray, origin: np.ndarray, places: dict[str, int]
) -> dict[str, Any]:
    def files(table: FrameTable) -> list[int | None]:
        named = _files(run, table, rows)
        return [places.setdefault(file, len(places)) if file else None for file in named]

    def frames(table: FrameTable) -> dict[str, Any]:
        return {"file": files(table), **_poses(table.xy[rows] - origin, table.yaw_rad[rows])}

    classes, reasons = error_classes(benchmark, run), outcomes(benchmark, run)
    match_m = distance_m(run.matches.xy, run.queries.xy)
    estimated_xy = np.column_stack([run.numbers("x"), run.numbers("y")])
    return {
        "bevRange": run.bev_range_m,
        "isLidar": [int(run.sensors[row] == "lidar") for row in rows],
        "query": {"file": files(run.queries)},
        "match": frames(run.matches) | {"away": _rounded(match_m[rows], 3)},
        "nearest": frames(run.nearest),
        "estimate": _poses(estimated_xy[rows] - origin, np.radians(run.numbers("yaw_deg")[rows])),
        "error": _rounded(run.error_m[rows], 3),
        "confidence": _rounded(run.numbers("confidence")[rows], 3),
        "accepted": _rounded(run.numbers("accepted")[rows], 0),
        "classes": [
            {"label": one.label, "colour": one.colour, "count": int(one.rows.sum())}
            for one in classes
        ],
        "class": np.argmax([one.rows[rows] for one in classes], axis=0).tolist(),
        "outcomes": [{"label": one.label, "meaning": one.meaning} for one in reasons],
        "outcome": np.argmax([one.rows[rows] for one in reasons], axis=0).tolist(),
        "worst": np.searchsorted(rows, worst_failures(benchmark, run)).tolist(),
    }


def _pictures(findings: Sequence[Findings], places: dict[str, int], room: int) -> dict[int, str]:
    """The runs take turns, each with its most telling query first, until the room is used."""
    wanted = []
    for benchmark in (found.benchmark for found in findings):
        for run in (method.run for method in benchmark.methods):
            rows = rows_by_interest(benchmark, run)[: benchmark.settings.pictured_queries]
            for table in (run.queries, run.matches, run.nearest):
                wanted += [(n, file, run) for n, file in enumerate(_files(run, table, rows))]
    pictures = {}
    for _, file, run in sorted(wanted, key=lambda entry: entry[0]):
        if file in run.pictures and file in places and places[file] not in pictures:
            picture = run.pictures[file]
            if (room := room - len(picture) - 40) < 0:
                break
            kind = "png" if picture.startswith(b"\x89PNG") else "jpeg"
            pictures[places[file]] = (
                f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"
            )
    return pictures


def _files(run: Run, table: FrameTable, rows: np.ndarray) -> list[str]:
    present = filter(table.has, set(run.sensors))
    named = {sensor: table.columns[sensor].take(rows).to_pylist() for sensor in present}
    sensors = (run.sensors[row] for row in rows)
    return [named[sensor][n] or "" if sensor in named else "" for n, sensor in enumerate(sensors)]


def _poses(xy: np.ndarray, yaw_rad: np.ndarray | None = None) -> dict[str, Any]:
    yaw = {} if yaw_rad is None else {"yaw": _rounded(yaw_rad, 3)}
    return {"x": _rounded(xy[:, 0], 2), "y": _rounded(xy[:, 1], 2), **yaw}


def _rounded(values: np.ndarray, decimals: int) -> list[float | None]:
    return np.where(np.isfinite(values), values.round(decimals), np.array(None)).tolist()


def _short(values: np.ndarray) -> list[float | None]:
    """Five digits, or all that a whole number has."""
    return [
        None if value != value else int(value) if value.is_integer() else float(f"{value:.5g}")
        for value in values.tolist()
    ]
