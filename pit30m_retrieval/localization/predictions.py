"""The columns of `predictions.csv`."""

import numpy as np
import pyarrow as pa

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.frames.table import QUATERNION, FrameTable, Sensor
from pit30m_retrieval.geometry.geodesy import unproject
from pit30m_retrieval.geometry.poses import quaternions_from_rotations
from pit30m_retrieval.localization.estimates import Estimates


def prediction_columns(
    estimates: Estimates, queries: FrameTable, database: Database, sensor: Sensor
) -> pa.Table:
    """One row a query, in input order. Cells that have no answer are null or NaN."""
    match_index = estimates.candidates[:, 0]
    answered = match_index >= 0
    quaternions = quaternions_from_rotations(estimates.T_world_sensor[:, :3, :3])
    columns = {
        "query": queries.columns[sensor],
        **{name: queries.columns[name] for name in ("trip", "timestamp_ns") if queries.has(name)},
        **dict(zip("xyz", estimates.T_world_sensor[:, :3, 3].T, strict=True)),
        **dict(zip(QUATERNION, quaternions.T, strict=True)),
        "yaw_deg": estimates.yaw_deg(sensor),
        "match": database.frames_at(match_index).columns[sensor],
        "match_index": pa.array(match_index, mask=~answered),
        "descriptor_distance": np.where(answered, estimates.distances[:, 0], np.nan),
        "confidence": estimates.confidence,
        "accepted": estimates.accepted,
        "outcome": pa.array(estimates.outcome, pa.string()),
    }
    if database.crs:  # a user who gave degrees has never seen the projection that x and y are in
        columns["lat"], columns["lon"] = unproject(estimates.xy, database.crs)
        columns["crs"] = pa.repeat(database.crs, len(queries))
    return pa.table(columns)
