"""Opening a table's files, to find those that a run would stop at."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.sensors.blank import why_blank
from pit30m_retrieval.frames.storage.access import fetching_ahead
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.progress import progress

_FRAMES_AT_ONCE = 32


def check_files(table: FrameTable, sensor: Sensor, count: int | None) -> dict[str, Any]:
    """Read `count` of the sensor's files, spread evenly over the table, or all of them."""
    rows = np.flatnonzero(table.filled(sensor))
    total = len(rows)
    if count is not None and count < total:
        rows = rows[np.linspace(0, total - 1, count).round().astype(int)]
    unreadable, blank, shapes = [], [], []
    for frame in progress(_fetched(table.take(rows), sensor), f"Opening {sensor} files", len(rows)):
        try:
            reading = load_reading(frame, sensor)
        except UnreadableFrameError as error:
            unreadable.append(str(error))
            continue
        shapes.append(reading.shape[:2])
        if sensor == "image" and why_blank(frame, reading):
            blank.append(frame[sensor])
    result = {"files": total, "opened": len(rows), "unreadable": unreadable, "blank": blank}
    if not shapes:
        return result
    if sensor == "lidar":
        return result | {"points": [min(shapes)[0], max(shapes)[0]]}
    return result | {"sizes": [f"{w} x {h}" for (h, w), _ in Counter(shapes).most_common()]}


def _fetched(frames: FrameTable, sensor: Sensor) -> Iterator[dict[str, Any]]:
    for start in range(0, len(frames), _FRAMES_AT_ONCE):
        batch = frames.columns.slice(start, _FRAMES_AT_ONCE).to_pylist()
        with fetching_ahead((frame[sensor] for frame in batch), _FRAMES_AT_ONCE):
            yield from batch
