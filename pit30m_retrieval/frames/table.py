"""The frame table: one row a frame, whatever dataset it came from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow.compute as pc

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.rows import Rows
from pit30m_retrieval.frames.storage.spill import pieces
from pit30m_retrieval.geometry import poses

Sensor = Literal["image", "lidar"]

SENSORS: tuple[Sensor, ...] = ("image", "lidar")
QUATERNION = ("qx", "qy", "qz", "qw")
INTRINSICS = ("fx", "fy", "cx", "cy")
DISTORTION = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")  # in OpenCV's order
# `T_sensor_file`, for clouds that are not saved in the sensor's own frame.
CLOUD_TRANSFORM = tuple(f"cloud_{name}" for name in ("x", "y", "z", *QUATERNION))
# The raw intensity that becomes 1 throughout a recording: its `intensity_max`, or one found for it.
RECORDING_SCALE = "recording_intensity_max"
TEXT_COLUMNS = (*SENSORS, "trip", "split", "role", "distortion_model")
NUMBER_COLUMNS = (
    *("x", "y", "z", *QUATERNION, "yaw_deg", "gps_x", "gps_y"),
    *(*INTRINSICS, *DISTORTION, "bev_m_per_px", *CLOUD_TRANSFORM, RECORDING_SCALE),
)
STANDARD_COLUMNS = (*TEXT_COLUMNS, "timestamp_ns", *NUMBER_COLUMNS)

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class FrameTable(Rows):
    """Frames in the one form that the rest of the package reads.

    Every column is optional. `image` and `lidar` are absolute paths or URLs. Text is strings,
    numbers are float64, `timestamp_ns` is int64, and an empty cell is null. Positions are metric:
    latitudes are already projected into `crs`, and headings are already `yaw_deg`.
    """

    def has(self, *names: str) -> bool:
        """Whether each of these columns holds at least one value."""
        present = self.columns.column_names
        return all(name in present and self.columns[name].null_count < len(self) for name in names)

    def row(self, index: int) -> dict[str, Any]:
        """One frame's cells by column name; an empty cell is None."""
        row: dict[str, Any] = self.columns.slice(index, 1).to_pylist()[0]
        return row

    def numbers(self, *names: str, rows: slice = _ALL) -> np.ndarray:
        """(N, len(names)) float64, NaN where a cell or a whole column is missing."""
        values = np.full((len(range(len(self))[rows]), len(names)), np.nan)
        for position, name in enumerate(names):
            if self.has(name):
                values[:, position] = self.columns[name][rows].to_numpy()
        return values

    def where(self, name: str, value: str) -> np.ndarray:
        """(N,) mask of the rows whose text column holds `value`."""
        if not self.has(name):
            return np.zeros(len(self), dtype=bool)
        cells, key = self.columns[name], ("where", name, value)
        return self.kept(key, lambda: np.asarray(pc.equal(cells, value).fill_null(False)))

    def filled(self, name: str) -> np.ndarray:
        """(N,) mask of the rows that have a value in this column."""
        if not self.has(name):
            return np.zeros(len(self), dtype=bool)
        return np.asarray(self.columns[name].is_valid())

    def codes(self, name: str) -> np.ndarray:
        """(N,) integers, equal where this column's cells are. Without the column, all are 0."""
        if not self.has(name):
            return np.zeros(len(self), dtype=np.int32)

        def make() -> np.ndarray:
            cells = self.columns[name]
            return np.array(pc.index_in(cells, cells.unique()))

        return self.kept(("codes", name), make)

    @cached_property
    def xy(self) -> np.ndarray:
        return self.kept("xy", lambda: self.numbers("x", "y"))

    @cached_property
    def gps_xy(self) -> np.ndarray:
        return self.kept("gps_xy", lambda: self.numbers("gps_x", "gps_y"))

    @cached_property
    def trip_ids(self) -> np.ndarray:
        """(N,) integers, equal within a trip. Without a `trip` column, all is one trip."""
        return self.codes("trip")

    @cached_property
    def yaw_rad(self) -> np.ndarray:
        """(N,) direction in which the sensor faces, NaN where unknown."""

        def of(rows: slice) -> np.ndarray:
            if self.has(*QUATERNION):
                return poses.yaw_of(self.rotations("lidar", rows))
            return poses.wrap_angle(np.radians(self.numbers("yaw_deg", rows=rows)[:, 0]))

        return self.kept("yaw_rad", lambda: np.concatenate([*map(of, pieces(len(self)))]))

    @cached_property
    def quaternion_axes(self) -> Sensor:
        """The sensor whose axes the quaternions are in.

        With both sensors in one table, it is the one that the quaternions leave more upright.
        """
        if self.has("image") != self.has("lidar"):
            return "image" if self.has("image") else "lidar"
        if not self.has(*QUATERNION):
            return "lidar"
        lidar_up = camera_up = 0.0
        for rows in pieces(len(self)):
            qx, qy, qz, qw = self.numbers(*QUATERNION, rows=rows).T
            lidar_up += np.nansum(1 - 2 * (qx**2 + qy**2))
            camera_up += np.nansum(-2 * (qy * qz + qx * qw))
        return "image" if camera_up > lidar_up else "lidar"

    def rotations(self, sensor: Sensor, rows: slice = _ALL) -> np.ndarray:
        """(N, 3, 3) `R_world_sensor` in that sensor's axes: level if only the yaw is known."""
        yaw_deg = self.numbers("yaw_deg", rows=rows)[:, 0]
        R_world_lidar = poses.rotation_from_yaw(np.radians(yaw_deg))
        if self.has(*QUATERNION):
            given = poses.rotations_from_quaternions(self.numbers(*QUATERNION, rows=rows))
            if self.quaternion_axes == "image":
                given = given @ poses.R_LIDAR_CAMERA.T
            R_world_lidar = np.where(np.isnan(given), R_world_lidar, given)
        return R_world_lidar @ poses.R_LIDAR_CAMERA if sensor == "image" else R_world_lidar

    @property
    def xyz(self) -> np.ndarray:
        """(N, 3), where a missing height is 0."""
        return np.hstack([self.xy, np.nan_to_num(self.numbers("z"))])

    def sensor_poses(self, sensor: Sensor) -> np.ndarray:
        """(N, 4, 4) `T_world_sensor`. A missing height is 0."""
        return poses.make_pose(self.rotations(sensor), self.xyz)

    @property
    def metadata_names(self) -> list[str]:
        return [name for name in self.columns.column_names if name not in STANDARD_COLUMNS]

    def require_sensor(self, sensor: Sensor) -> None:
        if not self.has(sensor):
            raise UserError(
                f"{self.source} has no `{sensor}` column with files in it, which this model "
                "reads; add one, or choose a model for the table's sensor"
            )
