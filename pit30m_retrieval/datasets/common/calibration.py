"""Camera calibrations as the frame table's columns."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import ArrayLike

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.number_rows import read_content
from pit30m_retrieval.frames.parsing.text import decode_text
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.frames.table import DISTORTION, INTRINSICS
from pit30m_retrieval.geometry.poses import invert_pose, make_pose

_MAX_BYTES = 2**20


def read_small_text(path: Path) -> str:
    return decode_text(read_content(path, _MAX_BYTES), str(path))


def parse_numbers(text: str, count: int, what: str, path: Path) -> np.ndarray:
    try:
        numbers = np.array(re.split(r"[\s,]+", text.strip()), dtype=float)
    except ValueError:
        numbers = np.empty(0)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise UserError(f"{path}: {what} is not {count} numbers; restore the file")
    return numbers


def camera_columns(
    intrinsics: Sequence[float] | np.ndarray,
    model: str = "none",
    terms: Sequence[float] | np.ndarray = (),
) -> dict[str, Any]:
    """`model` and the order of `terms` are those of ROS or Kalibr."""
    columns: dict[str, Any] = dict(zip(INTRINSICS, map(float, intrinsics), strict=True))
    fisheye = model.lower() in ("equidistant", "equi", "fisheye")
    if fisheye or any(terms):
        names = ("k1", "k2", "k3", "k4") if fisheye else DISTORTION
        columns |= dict(zip(names, map(float, terms), strict=False))
        columns["distortion_model"] = model or "radtan"
    return columns


def pinhole_of(matrix: np.ndarray) -> np.ndarray:
    """fx, fy, cx and cy of a camera or projection matrix."""
    return matrix[[0, 1, 0, 1], [0, 1, 2, 2]]


def read_camera_yaml(path: Path, key: str | None = None) -> tuple[dict[str, Any], np.ndarray]:
    """The columns and `T_imu_camera` of EuRoC's `sensor.yaml`, or of `key` in a Kalibr chain."""
    try:
        # OpenCV's `%YAML:1.0` line and its matrix tag are no YAML.
        camera = yaml.safe_load(re.sub(r"^%YAML.*|!!opencv-matrix", "", read_small_text(path)))
        camera = camera[key] if key else camera
        if camera.get("camera_model", "pinhole") != "pinhole":
            raise ValueError(f"the camera model {camera['camera_model']} is not supported")
        terms = camera.get("distortion_coeffs") or camera.get("distortion_coefficients") or ()
        model = str(camera.get("distortion_model", "none"))
        columns = camera_columns(camera["intrinsics"], model, [float(term) for term in terms])
        if "T_BS" in camera:
            return columns, np.array(camera["T_BS"]["data"], dtype=float).reshape(4, 4)
        return columns, invert_pose(np.array(camera["T_cam_imu"], dtype=float).reshape(4, 4))
    except KeyError as error:
        raise UserError(f"the calibration {path} lacks {error}") from error
    except (yaml.YAMLError, AttributeError, TypeError, ValueError) as error:
        raise UserError(f"cannot read the calibration {path}: {error_reason(error)}") from error


def kitti_matrix(path: Path, name: str, columns: int = 4) -> np.ndarray:
    """The (3, columns) matrix on the line `name:` of one of KITTI's calibration files."""
    line = re.search(rf"^\s*{name}:(.*)", read_small_text(path), re.MULTILINE)
    return parse_numbers(line[1] if line else "", 3 * columns, name, path).reshape(3, columns)


def rigid_pose(matrix: ArrayLike) -> np.ndarray:
    """(..., 3, 4) to (..., 4, 4)."""
    matrix = np.asarray(matrix, dtype=float)
    return make_pose(matrix[..., :3], matrix[..., 3])


def rectified_offset(projection: np.ndarray) -> np.ndarray:
    """`T_cam0_camera` of a rectified camera, from its (3, 4) projection of camera 0's points."""
    return make_pose(np.eye(3), -np.linalg.solve(projection[:, :3], projection[:, 3]))


def resized(intrinsics: ArrayLike, scale_x: float, scale_y: float) -> np.ndarray:
    """fx, fy, cx and cy of a resized image. Its corner stays, not its first pixel's centre."""
    to_corner = np.array([0, 0, 0.5, 0.5])
    return (np.asarray(intrinsics) + to_corner) * np.tile([scale_x, scale_y], 2) - to_corner


def kitti_lidar_to_camera(path: Path) -> np.ndarray | None:
    """`T_cam0_lidar`, which the `calib.txt` in KITTI's image archives lacks."""
    if not path.exists() or not re.search(r"^\s*Tr:", read_small_text(path), re.MULTILINE):
        return None
    return rigid_pose(kitti_matrix(path, "Tr"))
