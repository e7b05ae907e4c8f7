"""The joined run as files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table_io import write_table
from pit30m_retrieval.frames.trajectories import Trajectory, write_tum
from pit30m_retrieval.localization.evidence.hypotheses import change_axes
from pit30m_retrieval.localization.merging.joining import Joining
from pit30m_retrieval.localization.merging.run import BrokenRun

_FILES = _JOINED, _TRAJECTORY, _UNJOINED = "joined.csv", "joined.tum.txt", "unjoined.csv"


def check_not_overwritten(folder: Path, *inputs: str | None) -> None:
    outputs = {(folder / name).resolve() for name in _FILES}
    for path in filter(None, inputs):
        if Path(path).expanduser().resolve() in outputs:
            raise UserError(f"{path} would be replaced by the result; choose another output_dir")


def write_joined(run: BrokenRun, joining: Joining | None, folder: Path) -> None:
    """The largest group is the joined trajectory. The others are kept apart from it.

    A file that does not apply is removed, so that none is left from another run.
    """
    written = []
    if joining is not None:
        poses, (largest, *others) = joining.poses(run), joining.groups(run)
        rows = _rows_of(run, largest)
        write_table(run.posed(rows, poses[rows]), folder / _JOINED)
        write_tum(folder / _TRAJECTORY, _trajectory(run, rows, poses))
        written += [_JOINED, _TRAJECTORY]
        if others:
            anchors = np.zeros(len(poses), dtype=int)
            for own, anchor in zip(run.rows, joining.anchor_of, strict=True):
                anchors[own] = anchor
            rows = _rows_of(run, np.concatenate(others))
            frames = run.posed(rows, poses[rows])
            stale = {"joined_to"}.intersection(frames.columns.column_names)
            names = pa.array(run.names).take(anchors[rows])
            columns = frames.columns.drop_columns(list(stale)).append_column("joined_to", names)
            write_table(replace(frames, columns=columns), folder / _UNJOINED)
            written.append(_UNJOINED)
    for name in set(_FILES) - set(written):
        (folder / name).unlink(missing_ok=True)


def _rows_of(run: BrokenRun, submaps: np.ndarray) -> np.ndarray:
    return np.sort(np.concatenate([run.rows[submap] for submap in submaps]))


def _trajectory(run: BrokenRun, rows: np.ndarray, poses: np.ndarray) -> Trajectory:
    """Without times, a frame's row in the input stands for its second."""
    times_ns = rows * 10**9 if (known_ns := run.timestamp_ns) is None else known_ns[rows]
    order = np.argsort(times_ns, kind="stable")
    in_own_axes = change_axes(poses[rows[order]], "lidar", run.frames.quaternion_axes)
    return Trajectory(times_ns[order], in_own_axes)
