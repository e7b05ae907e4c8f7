"""A page of each query's best matches, for runs that have no truth."""

import base64
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.report import text
from pit30m_retrieval.report.page.rendering import templates
from pit30m_retrieval.report.pictures import bev_range_m, draw_frame

if TYPE_CHECKING:
    from pit30m_retrieval.localization.drives import Answers

_MAX_PICTURES = 1500  # about 15 MB
_THREADS = 8


def render_matches(
    answers: "Answers", queries: FrameTable, rows: np.ndarray, found: FrameTable, table: pa.Table
) -> str:
    """Of `ranked_matches`, as many queries as the page has room for, evenly spread."""
    estimates, answered = answers.estimates, np.unique(rows)
    stride = 1 + (len(answered) + len(rows)) // (_MAX_PICTURES + 1)
    shown = np.flatnonzero(np.isin(rows, answered[::stride]))
    frames = {}
    strips: dict[int, list[dict[str, Any]]] = {}
    for at, match in zip(shown.tolist(), table.take(shown).to_pylist(), strict=True):
        row = int(rows[at])
        sensor = answers.localizers[estimates.source[row]].sensor
        frames[match["query"]] = queries.row(row), sensor
        frames[match["match"]] = found.row(at), sensor
        strips.setdefault(row, []).append(match)
    range_m = bev_range_m([frame for frame, sensor in frames.values() if sensor == "lidar"])
    with ThreadPoolExecutor(_THREADS) as pool:
        drawn = pool.map(partial(draw_frame, range_m=range_m), frames.values())
        pictures = [base64.b64encode(picture or b"").decode() for picture in drawn]
    page = templates().get_template("matches.html")
    return page.render(
        model=" + ".join(one.name for one in answers.localizers),
        map_frames=sum(len(one.database) for one in answers.localizers),
        estimates=estimates,
        unanswered=len(queries) - len(answered),
        strips=strips,
        count=max(map(len, strips.values()), default=1),
        pictures=pictures,
        picture_of={file: number for number, file in enumerate(frames)},
        short=lambda file: text.one_line("/".join(Path(file).parts[-2:]), 48),
    )
