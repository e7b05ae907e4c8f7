"""The answers as files: `predictions.csv`, and poses for trajectory tools."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.frames.table import QUATERNION, FrameTable
from pit30m_retrieval.frames.trajectories import Trajectory, write_kitti, write_tum
from pit30m_retrieval.geometry.geodesy import unproject
from pit30m_retrieval.geometry.poses import quaternions_from_rotations
from pit30m_retrieval.localization.drives import Answers

PoseFormat = Literal["tum", "kitti"]


def prediction_columns(answers: Answers, queries: FrameTable) -> pa.Table:
    """One row a query, in input order. Cells that have no answer are null or NaN."""
    estimates, sensors = answers.estimates, [one.sensor for one in answers.localizers]
    match_index = estimates.candidates[:, 0]
    matches = matched_frames(answers)
    distances = estimates.distances[:, 0]
    quaternions = quaternions_from_rotations(estimates.T_world_sensor[:, :3, :3])
    columns = {
        "query": pc.coalesce(*(_files(queries, sensor) for sensor in sensors)),
        **{name: queries.columns[name] for name in ("trip", "timestamp_ns") if queries.has(name)},
        **dict(zip("xyz", estimates.T_world_sensor[:, :3, 3].T, strict=True)),
        **dict(zip(QUATERNION, quaternions.T, strict=True)),
        "yaw_deg": estimates.yaw_deg(answers.sensor),
        "match": pc.choose(estimates.source, *(_files(matches, sensor) for sensor in sensors)),
        "match_index": pa.array(match_index, mask=match_index < 0),
        "descriptor_distance": np.where(np.isfinite(distances), distances, np.nan),
        "confidence": estimates.confidence,
        "accepted": estimates.accepted,
        "registered": estimates.registered,
        "outcome": pa.array(estimates.outcome, pa.string()),
        "problem": pa.array(estimates.problem, pa.string()),
        **_ellipse_columns(estimates.covariance),
    }
    if len(sensors) > 1:
        columns["sensor"] = pa.array(np.take(sensors, estimates.source), mask=match_index < 0)
    if crs := answers.localizers[0].database.crs:
        # A user who gave degrees has never seen the projection that x and y are in.
        columns["lat"], columns["lon"] = unproject(estimates.xy, crs)
        columns["crs"] = pa.repeat(crs, len(queries))
    return pa.table(columns)


def matched_frames(answers: Answers) -> FrameTable:
    """Each query's map frame, from the map that answered it."""
    return frames_of_maps(answers, answers.estimates.source, answers.estimates.candidates[:, 0])


def frames_of_maps(answers: Answers, source: np.ndarray, rows: np.ndarray) -> FrameTable:
    """Each row from the map of the localizer numbered `source`; empty cells for -1."""
    tables = [
        localizer.database.frames_at(np.where(source == index, rows, -1))
        for index, localizer in enumerate(answers.localizers)
    ]
    stacked = pa.concat_tables([table.columns for table in tables], promote_options="permissive")
    chosen = stacked.take(source * len(rows) + np.arange(len(rows)))
    return FrameTable(chosen, tables[0].source, tables[0].crs)


def write_poses(
    T_world_sensor: np.ndarray, queries: FrameTable, folder: Path, formats: Sequence[PoseFormat]
) -> None:
    """TUM holds the answered queries. KITTI needs an answer for each, so it comes last."""
    timed = queries.filled("timestamp_ns").all()
    timestamp_ns = queries.columns["timestamp_ns"].to_numpy() if timed else None
    trajectory = Trajectory(timestamp_ns, T_world_sensor)
    for name, write in (("tum", write_tum), ("kitti", write_kitti)):
        if name in formats:
            write(folder / f"poses.{name}.txt", trajectory)


def _ellipse_columns(covariance: np.ndarray) -> dict[str, np.ndarray]:
    """The one-sigma ellipse of the horizontal position."""
    xx, xy, yy = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    middle, half_gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return {
        "sigma_major_m": np.sqrt(middle + half_gap),
        "sigma_minor_m": np.sqrt(np.maximum(middle - half_gap, 0)),
        "major_axis_deg": np.degrees(np.arctan2(2 * xy, xx - yy) / 2),
    }


def _files(frames: FrameTable, sensor: str) -> pa.Array | pa.ChunkedArray:
    if frames.has(sensor):
        return frames.columns[sensor].cast(pa.string())
    return pa.nulls(len(frames), pa.string())
