"""Where the sensors sit on the vehicle, and the cameras' intrinsics."""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.readers.pit30m.layout import LIDAR
from pit30m_retrieval.geometry import poses

# The devkit's tutorial gives this for one log. It stands in where a log does not give its own.
NOMINAL_T_VEHICLE_LIDAR = poses.make_pose(np.eye(3), [1.40, 0.0, 1.92])

_MAX_OFF_NOMINAL_RAD = np.radians(45)
_MAX_LEVER_M = 10.0
# It builds only text, lists and dictionaries, whatever tags a file holds.
_YAML_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


@dataclass(frozen=True)
class Calibration:
    T_vehicle_camera: np.ndarray
    intrinsics: tuple[float, ...] = (np.nan,) * 4  # fx, fy, cx, cy


def nominal_yaw_rad(camera: str) -> float:
    """A camera's name holds its direction as an hour of the clock."""
    return float(-np.radians(30 * (int(camera.split("_")[1]) % 12)))


def nominal_calibration(camera: str) -> Calibration:
    rotation = poses.rotation_from_yaw(nominal_yaw_rad(camera)) @ poses.R_LIDAR_CAMERA
    return Calibration(poses.make_pose(rotation, NOMINAL_T_VEHICLE_LIDAR[:3, 3]))


def parse_calibration(content: bytes, camera: str) -> Calibration | None:
    """None if the file is damaged, or holds nothing plausible for this camera."""
    try:
        entry = _unpickle(content)["data"]["MONOCULAR_RECTIFIED"][camera]
        matrix = _numbers(entry["camera_matrix"]).reshape(3, -1)
        mounting = _numbers(entry["sensor_to_vehicle"]).reshape(-1, 4)
        intrinsics = matrix[[0, 1, 0, 1], [0, 1, 2, 2]]
        rotation, lever_m = mounting[:3, :3].reshape(3, 3), mounting[:3, 3]
    except Exception:  # a damaged pickle can fail in any way
        return None
    if rotation[2, 2] > -rotation[2, 1]:  # its z points up, so these are a vehicle's axes
        rotation = rotation @ poses.R_LIDAR_CAMERA
    off_rad = poses.yaw_of(rotation @ poses.R_LIDAR_CAMERA.T) - nominal_yaw_rad(camera)
    plausible = (
        np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3)
        and np.linalg.det(rotation) > 0
        and abs(poses.wrap_angle(off_rad)) < _MAX_OFF_NOMINAL_RAD
        and np.linalg.norm(lever_m) < _MAX_LEVER_M
        and np.isfinite(intrinsics).all()
        and (intrinsics > 0).all()
    )
    return Calibration(poses.make_pose(rotation, lever_m), tuple(intrinsics)) if plausible else None


def parse_lidar_mount(content: bytes) -> np.ndarray | None:
    """`T_vehicle_lidar` from `raw_calibration.yml`, or None if it holds no plausible one."""
    try:
        sensor = yaml.load(content, _YAML_LOADER)["lidar"][LIDAR]
        entries = sensor["sensor_config::extrinsics"]["extrinsics_object::pose_offset"]
        lever_m, angles_rad = np.reshape([float(entries[i][str(i)]) for i in range(6)], (2, 3))
    except (yaml.YAMLError, LookupError, TypeError, ValueError, RecursionError):
        return None
    near_nominal = (np.abs(poses.wrap_angle(angles_rad)) < _MAX_OFF_NOMINAL_RAD).all()
    if not (near_nominal and 0 < np.linalg.norm(lever_m) < _MAX_LEVER_M):
        return None
    return poses.make_pose(Rotation.from_euler("xyz", angles_rad).as_matrix(), lever_m)


class _Recorded(dict[Any, Any]):
    """Stands in for every class and function that a pickle names, and keeps what it is given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _InertUnpickler(pickle.Unpickler):
    """Imports and runs nothing, not even NumPy's own code."""

    def find_class(self, module: str, name: str) -> type[_Recorded]:
        return _Recorded


def _unpickle(content: bytes) -> Any:
    """The one object in an `.npy` file, which follows a header line."""
    length_bytes = 2 if content[6] == 1 else 4
    start = 8 + length_bytes + int.from_bytes(content[8 : 8 + length_bytes], "little")
    array = _InertUnpickler(io.BytesIO(content[start:]), encoding="latin1").load()
    return array.state[-1][0]


def _numbers(value: Any) -> np.ndarray:
    if not isinstance(value, _Recorded):
        return np.array(value, dtype=float)
    _, shape, dtype, fortran_order, data = value.state
    if isinstance(data, _Recorded):  # how Python 3 writes bytes for Python 2 to read
        data = data.arguments[0]
    if isinstance(data, str):
        data = data.encode("latin1")
    values = np.frombuffer(data, dtype.state[1] + dtype.arguments[0]).astype(float)
    return values.reshape(shape, order="F" if fortran_order else "C")
