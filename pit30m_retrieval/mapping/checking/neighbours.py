"""Choosing neighbouring frames, at a cost that does not grow with the map.

Neighbours are taken in the order of the rows, because the positions are what is in doubt.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from pit30m_retrieval.frames.table import FrameTable, Sensor

_STRETCHES = 12
_STRETCH_ROWS = 100  # ten seconds of a usual LiDAR


def stretches(frames: FrameTable, sensor: Sensor) -> Iterator[FrameTable]:
    """Runs of two or more frames of one trip. The first few already span the map."""
    shares = (0.1 + np.arange(_STRETCHES) * (np.sqrt(5) - 1) / 2) % 1
    ranks = shares.argsort().argsort()
    starts = (ranks + 0.5) / _STRETCHES * max(len(frames) - 1, 0)
    for start in dict.fromkeys(starts.astype(int).tolist()):
        # Arrow's `take` would first join the chunks of the whole table.
        rows = FrameTable(frames.columns.slice(start, _STRETCH_ROWS), frames.source)
        rows = rows.take(rows.filled(sensor) & rows.filled("x"))
        if len(rows) and len(trip := rows.take(rows.trip_ids == rows.trip_ids[0])) > 1:
            yield trip


def pair_in(stretch: FrameTable, step_m: float, turn_deg: float) -> FrameTable:
    """The first frame, and the next that has moved or turned so far; or else the last."""
    poses = stretch.sensor_poses("lidar")
    moved_m = np.linalg.norm(poses[:, :3, 3] - poses[0, :3, 3], axis=1)
    apart = (moved_m >= step_m) | (angle_deg(poses[0, :3, :3].T @ poses[:, :3, :3]) >= turn_deg)
    apart[-1] = True
    return stretch.take(np.array([0, 1 + apart[1:].argmax()]))


def joined(pairs: Sequence[FrameTable]) -> FrameTable:
    return FrameTable(pa.concat_tables([pair.columns for pair in pairs]), pairs[0].source)


def angle_deg(rotations: np.ndarray) -> np.ndarray:
    cosines = (np.trace(rotations, axis1=-2, axis2=-1) - 1) / 2
    return np.asarray(np.degrees(np.arccos(np.clip(cosines, -1, 1))))
