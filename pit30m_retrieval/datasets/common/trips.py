"""One recording's frames, as the readers of native datasets collect them."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.common.folders import list_files
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.geometry.poses import make_pose, quaternions_from_rotations

log = logging.getLogger(__name__)

# Both take north, east, down (or forward, right, down) to axes with z up.
T_ENU_NED = make_pose(np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.zeros(3))
T_FRD_LIDAR = np.diag([1.0, -1, -1, 1])


@dataclass(frozen=True)
class Trip:
    name: str
    columns: pa.Table  # of a frame table
    world: str = ""  # positions of trips in different worlds have nothing to do with each other
    notes: tuple[str, ...] = ()  # what was left out or assumed, to be said at each reading

    @property
    def xy(self) -> np.ndarray:
        return np.column_stack([self.columns["x_m"], self.columns["y_m"]])

    def keep(self, rows: np.ndarray) -> "Trip":
        return replace(self, columns=self.columns.filter(rows))


def make_trip(name: str, columns: dict[str, Any], world: str = "") -> Trip:
    """A column may be one value for all frames. NaN and None are empty cells."""
    lengths = [len(cells) for cells in columns.values() if isinstance(cells, list | np.ndarray)]
    arrays = {
        key: pa.array(cells, from_pandas=True)
        if isinstance(cells, list | np.ndarray)
        else pa.repeat(cells, lengths[0])
        for key, cells in columns.items()
        if cells is not None
    }
    return Trip(name, pa.table(arrays), world)


def trip_of_rows(name: str, rows: list[dict[str, Any]]) -> Trip:
    """A row may lack cells that others have."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return Trip(name, pa.table({key: [row.get(key) for row in rows] for key in keys}))


def pose_columns(T_world_sensor: np.ndarray | None) -> dict[str, np.ndarray]:
    if T_world_sensor is None:
        return {}
    quaternions = quaternions_from_rotations(T_world_sensor[:, :3, :3])
    values = np.hstack([T_world_sensor[:, :3, 3], quaternions])
    return dict(zip(("x_m", "y_m", "z", *QUATERNION), values.T, strict=True))


def poses_from_euler(rows: np.ndarray, degrees: bool = False) -> np.ndarray:
    """(N, 6) x, y, z, roll, pitch, yaw to (N, 4, 4), with R = Rz Ry Rx. NaN stays NaN."""
    rotations = Rotation.from_euler("xyz", np.nan_to_num(rows[:, 3:]), degrees).as_matrix()
    poses = make_pose(rotations, rows[:, :3])
    poses[~np.isfinite(rows).all(axis=1)] = np.nan
    return poses


def present(folder: Path, names: list[str]) -> np.ndarray:
    """(N,) mask of the listed files that are there. Partial downloads are common."""
    there = set(list_files(folder, [""]))
    found = np.array([name in there for name in names], dtype=bool)
    if not found.any():
        raise UserError(f"{folder} holds none of the {len(names):,} listed files; download them")
    if not found.all():
        log.warning(f"{folder} lacks {(~found).sum():,} of {len(names):,} listed files; left out")
    return found


def numbered_files(folder: Path, suffix: str) -> tuple[list[str], np.ndarray]:
    """The files whose name is a whole number, such as a time, and these numbers."""
    stems = {name: name[: -len(suffix)] for name in list_files(folder, [suffix])}
    names = [name for name, stem in stems.items() if stem.isdecimal() and int(stem) < 2**63]
    if not names:
        raise UserError(f"{folder} holds no files named NUMBER{suffix}")
    return names, np.array([int(stems[name]) for name in names], dtype=np.int64)
