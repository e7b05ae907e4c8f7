"""The answers as files: `predictions.csv`, and poses for trajectory tools."""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pit30m_retrieval.datasets.common.own_world import OwnWorld
from pit30m_retrieval.datasets.common.posed_images import upright_turns
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_text
from pit30m_retrieval.frames.sensors.images import size_and_orientation
from pit30m_retrieval.frames.table import QUATERNION, FrameTable
from pit30m_retrieval.frames.trajectories import Trajectory, write_kitti, write_tum
from pit30m_retrieval.geometry.geodesy import unproject
from pit30m_retrieval.geometry.poses import invert_pose, quaternions_from_rotations
from pit30m_retrieval.localization.drives import Answers

PoseFormat = Literal["tum", "kitti", "visloc"]

_ROBOTCAR_CAMERAS = ("left", "rear", "right")  # the one benchmark whose names keep their folder


def prediction_columns(answers: Answers, queries: FrameTable) -> pa.Table:
    """One row a query, in input order. Cells that have no answer are null or NaN."""
    estimates, sensors = answers.estimates, [one.sensor for one in answers.localizers]
    match_index = estimates.candidates[:, 0]
    matches = matched_frames(answers)
    distances = estimates.distances[:, 0]
    columns = {
        "query": pc.coalesce(*(_files(queries, sensor) for sensor in sensors)),
        **{name: queries.columns[name] for name in ("trip", "timestamp_ns") if queries.has(name)},
        **_pose_columns(estimates.T_world_sensor),
        "yaw_deg": estimates.yaw_deg(answers.sensor),
        "match": _answering_files(matches, sensors, estimates.source),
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
    if not (world := world_of(answers)).is_ours:
        columns |= _pose_columns(world.to_model(estimates.T_world_sensor), "model_")
    return pa.table(columns)


def ranked_matches(
    answers: Answers, queries: FrameTable, count: int
) -> tuple[np.ndarray, FrameTable, pa.Table]:
    """For each of the queries' best matches: its query's row, its map frame, and its table row."""
    estimates, sensors = answers.estimates, [one.sensor for one in answers.localizers]
    rows, ranks = np.nonzero(estimates.candidates[:, :count] >= 0)
    source, distances = estimates.source[rows], estimates.distances[rows, ranks]
    found = frames_of_maps(answers, source, estimates.candidates[rows, ranks])
    columns = {
        "query": _answering_files(queries.take(rows), sensors, source),
        "rank": ranks + 1,
        "match": _answering_files(found, sensors, source),
        "match_index": estimates.candidates[rows, ranks],
        "descriptor_distance": np.where(np.isfinite(distances), distances, np.nan),
    }
    return rows, found, pa.table(columns)


def without_poses(predictions: pa.Table) -> pa.Table:
    """For a map whose positions only number its frames."""
    spatial = ("sigma_major_m", "sigma_minor_m", "major_axis_deg")
    return predictions.drop_columns([*"xyz", *QUATERNION, "yaw_deg", *spatial])


def world_of(answers: Answers) -> OwnWorld:
    return OwnWorld.of(answers.localizers[0].database.frames_at([0]))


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
    T_world_sensor: np.ndarray,
    queries: FrameTable,
    folder: Path,
    formats: Sequence[PoseFormat],
    world: OwnWorld | None = None,
) -> None:
    """KITTI needs an answer for each query, so it comes last. `world` is by default theirs."""
    if "visloc" in formats:
        T_model_camera = (world or OwnWorld.of(queries)).to_model(T_world_sensor)
        _write_visloc(folder / "poses.visloc.txt", T_model_camera, queries)
    timed = queries.filled("timestamp_ns").all()
    timestamp_ns = queries.columns["timestamp_ns"].to_numpy() if timed else None
    trajectory = Trajectory(timestamp_ns, T_world_sensor)
    for name, write in (("tum", write_tum), ("kitti", write_kitti)):
        if name in formats:
            write(folder / f"poses.{name}.txt", trajectory)


def _write_visloc(path: Path, T_model_camera: np.ndarray, queries: FrameTable) -> None:
    """`NAME qw qx qy qz tx ty tz`, from the model to the camera of the pixels as stored."""
    if not queries.has("image") or queries.has("lidar"):
        raise UserError("pose_files=visloc is for queries that are images alone; use tum or kitti")
    answered = np.isfinite(T_model_camera).all(axis=(1, 2))
    files = queries.columns["image"].filter(answered).to_pylist()
    turns = upright_turns([(size_and_orientation(file) or (None, 1))[1] for file in files])
    poses = turns @ invert_pose(T_model_camera[answered])
    values = np.hstack(
        [np.roll(quaternions_from_rotations(poses[:, :3, :3]), 1, 1), poses[:, :3, 3]]
    )
    lines = []
    for file, numbers in zip(map(PurePosixPath, files), values, strict=True):
        camera = f"{file.parent.name}/" * (file.parent.name in _ROBOTCAR_CAMERAS)
        lines.append(" ".join([camera + file.name, *(f"{one:.9f}" for one in numbers)]) + "\n")
    write_text(path, "".join(lines))


def _pose_columns(poses: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    values = np.hstack([poses[:, :3, 3], quaternions_from_rotations(poses[:, :3, :3])])
    return {prefix + name: one for name, one in zip((*"xyz", *QUATERNION), values.T, strict=True)}


def _ellipse_columns(covariance: np.ndarray) -> dict[str, np.ndarray]:
    """The one-sigma ellipse of the horizontal position."""
    xx, xy, yy = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    middle, half_gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return {
        "sigma_major_m": np.sqrt(middle + half_gap),
        "sigma_minor_m": np.sqrt(np.maximum(middle - half_gap, 0)),
        "major_axis_deg": np.degrees(np.arctan2(2 * xy, xx - yy) / 2),
    }


def _answering_files(frames: FrameTable, sensors: Sequence[str], source: np.ndarray) -> pa.Array:
    """Each frame's file for the sensor of the localizer numbered `source`."""
    return pc.choose(source, *(_files(frames, sensor) for sensor in sensors))


def _files(frames: FrameTable, sensor: str) -> pa.Array | pa.ChunkedArray:
    if frames.has(sensor):
        return frames.columns[sensor].cast(pa.string())
    return pa.nulls(len(frames), pa.string())
