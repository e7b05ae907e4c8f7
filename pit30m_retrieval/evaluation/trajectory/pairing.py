"""Which pose of an estimate goes with which pose of the reference."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.parsing.number_rows import parse_number_rows, read_content
from pit30m_retrieval.frames.trajectories import Trajectory, as_frame_numbers

log = logging.getLogger(__name__)

# A hole in a reference is a step of both this many seconds and this many usual steps.
_HOLE_S = 2.0
_HOLE_STEPS = 10


@dataclass(frozen=True, eq=False)
class OrderedPoses:
    """The poses of a trajectory that have a position, in order of time."""

    rows: np.ndarray  # (N,) in the file
    clock: np.ndarray  # (N,) nanoseconds, or else frame numbers or rows
    poses: np.ndarray  # (N, 4, 4)

    @property
    def positions(self) -> np.ndarray:
        return self.poses[:, :3, 3]


@dataclass(frozen=True, eq=False)
class Pairs:
    reference: OrderedPoses
    estimate: OrderedPoses
    in_reference: np.ndarray  # (P,) ascending indices into `reference`
    in_estimate: np.ndarray
    paired_by: Literal["time", "frame", "row"]

    def __len__(self) -> int:
        return len(self.in_reference)

    @property
    def timed(self) -> bool:
        return self.paired_by == "time"

    @property
    def true(self) -> np.ndarray:
        return np.asarray(self.reference.poses[self.in_reference])

    @property
    def estimated(self) -> np.ndarray:
        return np.asarray(self.estimate.poses[self.in_estimate])

    def reference_holes(self) -> np.ndarray:
        """Indices of the reference poses after which it breaks off for a while."""
        steps = np.diff(self.reference.clock)
        usual = np.median(steps[steps > 0]) if steps.any() else 0
        return np.flatnonzero(steps > max(_HOLE_STEPS * usual, _HOLE_S * 1e9 * self.timed))


def pair_poses(reference: Trajectory, estimate: Trajectory, max_time_gap_s: float) -> Pairs:
    """Each pose of the sparser one takes the other's nearest in time, or else its frame's."""
    times = reference.timestamp_ns, estimate.timestamp_ns
    if times[0] is None or times[1] is None:
        return _pair_without_times(reference, estimate)
    if (reference.frame_numbers is None) != (estimate.frame_numbers is None):
        log.warning(
            "the whole numbers that start the rows of the %s are read as seconds; if they count "
            "frames, give the frames' times as times=FILE",
            "estimate" if reference.frame_numbers is None else "reference",
        )
    true = _ordered(reference, times[0], "reference")
    estimated = _ordered(estimate, times[1], "estimate")
    # Equal times need no search, and may then repeat, as they do in a table of several trips.
    if np.array_equal(times[0], times[1]):
        in_reference, in_estimate = _in_both(true.rows, estimated.rows, "row")
    elif len(estimated.rows) <= len(true.rows):
        in_estimate, in_reference = _pair_by_time(estimated, true, max_time_gap_s, "reference")
    else:
        in_reference, in_estimate = _pair_by_time(true, estimated, max_time_gap_s, "estimate")
    if not len(in_reference):
        raise UserError(_explain_no_pairs(true, estimated, max_time_gap_s))
    return Pairs(true, estimated, in_reference, in_estimate, "time")


def with_times(trajectory: Trajectory, path: Path) -> Trajectory:
    """Give a trajectory that has no times those of a file such as KITTI's `times.txt`."""
    frames = _possible_frames(trajectory)
    if trajectory.timestamp_ns is not None and frames is None:
        return trajectory
    rows = parse_number_rows(read_content(path), str(path))
    if rows is None or len(rows.columns) != 1:
        raise UserError(f"{path} is no list of times; give one time in seconds on each line")
    times_ns = rows.timestamps_ns(0, "timestamp")
    if frames is not None:
        # Where the format says seconds, they are believed unless only frame numbers would fit.
        fit_as_seconds = times_ns.min() <= frames.max() * 10**9 <= times_ns.max()
        fit_as_frames = frames.max() < len(times_ns)
        if trajectory.frame_numbers is None and (fit_as_seconds or not fit_as_frames):
            return trajectory
        if fit_as_frames:
            times_ns = times_ns[frames]
    if len(times_ns) != len(trajectory):
        last = "" if frames is None else f", up to frame {frames.max()}"
        raise UserError(
            f"{path} has {len(times_ns)} times for {len(trajectory)} poses{last}; give one for each"
        )
    return replace(trajectory, timestamp_ns=times_ns, frame_numbers=None)


def _possible_frames(trajectory: Trajectory) -> np.ndarray | None:
    """Some systems write the frame's number where the time belongs."""
    if trajectory.frame_numbers is not None or trajectory.timestamp_ns is None:
        return trajectory.frame_numbers
    return as_frame_numbers(trajectory.timestamp_ns / 1e9)


def _pair_without_times(reference: Trajectory, estimate: Trajectory) -> Pairs:
    """A file without frame numbers has a row for every frame, from frame 0."""
    both = (reference, estimate)
    clocks = [
        np.arange(len(one)) if one.frame_numbers is None else one.frame_numbers for one in both
    ]
    plain = [len(one) for one in both if one.frame_numbers is None]
    by_frame = not plain or (len(plain) == 1 and max(map(np.max, clocks)) < plain[0])
    if not by_frame:
        _check_rows_correspond(reference, estimate)
        clocks = [np.arange(len(reference))] * 2
    true = _ordered(reference, clocks[0], "reference")
    estimated = _ordered(estimate, clocks[1], "estimate")
    unit: Literal["frame", "row"] = "frame" if by_frame else "row"
    return Pairs(true, estimated, *_in_both(true.clock, estimated.clock, unit), unit)


def _in_both(true: np.ndarray, estimated: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    if not (shared := np.isin(true, estimated)).any():
        raise UserError(f"no {unit} has a position in both the reference and the estimate")
    return np.flatnonzero(shared), np.flatnonzero(np.isin(estimated, true))


def _check_rows_correspond(reference: Trajectory, estimate: Trajectory) -> None:
    untimed = "reference" if reference.timestamp_ns is None else "estimate"
    if len(reference) != len(estimate):
        raise UserError(
            f"the {untimed} has no times, so poses are paired by row, but the reference has "
            f"{len(reference)} and the estimate {len(estimate)}; give both a time for each pose "
            "(`trajectory` takes KITTI's as times=FILE), or the same rows"
        )
    if reference.timestamp_ns is not None or estimate.timestamp_ns is not None:
        log.warning("the %s has no times, so the poses are paired by row", untimed)


def _ordered(trajectory: Trajectory, clock: np.ndarray, name: str) -> OrderedPoses:
    rows = np.flatnonzero(np.isfinite(trajectory.T_world_sensor[:, :3, 3]).all(axis=1))
    if not len(rows):
        raise UserError(f"no row of the {name} has a position; check the file")
    rows = rows[np.argsort(clock[rows], kind="stable")]
    return OrderedPoses(rows, clock[rows], trajectory.T_world_sensor[rows])


def _pair_by_time(
    sparse: OrderedPoses, dense: OrderedPoses, max_gap_s: float, dense_name: str
) -> tuple[np.ndarray, np.ndarray]:
    if repeats := int((np.diff(dense.clock) == 0).sum()):
        log.warning(
            "the %s repeats %d of its times; if it holds several trips, score one at a time",
            *(dense_name, repeats),
        )
    # Beyond an end whose time repeats, the earlier pose wins, as in any other tie.
    clock = dense.clock[:-1] if repeats and dense.clock[-1] == dense.clock[-2] else dense.clock
    in_dense = nearest_time(clock, sparse.clock, np.round(max_gap_s * 1e9))
    return np.flatnonzero(in_dense >= 0), in_dense[in_dense >= 0]


def _explain_no_pairs(reference: OrderedPoses, estimate: OrderedPoses, max_gap_s: float) -> str:
    (first, last), (start, end) = reference.clock[[0, -1]] / 1e9, estimate.clock[[0, -1]] / 1e9
    if start > last or end < first:
        return (
            f"the reference runs from {first:.3f} to {last:.3f} s and the estimate from "
            f"{start:.3f} to {end:.3f} s; give files of one recording, on one clock"
        )
    return f"no two poses are within max_time_gap_s={max_gap_s:g} of each other; raise it"
