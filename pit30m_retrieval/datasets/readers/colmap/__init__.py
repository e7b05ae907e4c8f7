"""The posed images of a COLMAP model, in the model's own coordinates unless told otherwise."""

import logging
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
from pydantic import BeforeValidator, PositiveFloat
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    IMAGE_SUFFIXES,
    find_folders,
    list_files,
    local_path,
    natural_order,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.trips import Trip, pose_columns
from pit30m_retrieval.datasets.readers.colmap.model_files import (
    Camera,
    PosedImage,
    model_suffix,
    read_model,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.images import size_and_orientation
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import invert_pose, make_pose, rotation_from_yaw
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_AXES = {
    sign + axis: tuple(float(f"{sign}1") * (axis == other) for other in "xyz")
    for sign in ("", "+", "-")
    for axis in "xyz"
}
# By EXIF orientation: the turn about the optical axis from the stored image to the upright one.
_UPRIGHT_TURN_DEG = {3: 180, 6: -90, 8: 90}
_MAX_TILT_DEG = 45
_MAX_ASPECT_ERROR = 0.01


def _as_direction(up: Any) -> Any:
    if isinstance(up, str) and up in _AXES:
        return _AXES[up]
    if not isinstance(up, list | tuple) or len(up) != 3 or not any(up):
        raise ValueError("give an axis such as z or -y, or a vector such as [0,-0.8,0.6]")
    return up


class ReaderSettings(TripSettings, conf="data/colmap"):
    images: str | None = FROM_CONF
    up: Annotated[tuple[float, float, float], BeforeValidator(_as_direction)] = FROM_CONF
    scale: PositiveFloat = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_model))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    model, *others = find_folders(
        root, _is_model, "COLMAP model (cameras and images, .bin or .txt)"
    )
    if others:
        names = ", ".join(str(folder.relative_to(root)) for folder in (model, *others))
        raise UserError(f"{root} holds several models ({names}); give one as data.path")
    cameras, images = read_model(model)
    images.sort(key=lambda image: natural_order(image.name))
    folder = _image_folder(model, images, settings.images)
    rows = [
        _frame(folder, image, cameras[image.camera_id]) for image in progress(images, "Reading")
    ]
    poses = _poses(images, [row.pop("turn_deg") for row in rows], settings)
    _check_upright(poses, model, settings)
    for name, values in pose_columns(poses).items():
        for row, value in zip(rows, values.tolist(), strict=True):
            row[name] = value

    # Each folder of images is a trip, with those that the model has not placed.
    trips: dict[Path, dict[str, dict[str, Any]]] = {}
    for row in rows:
        trips.setdefault(Path(row["image"]).parent, {})[Path(row["image"]).name] = row

    def read_trip(name: str, place: Path) -> Trip:
        unplaced = {
            file: {"image": (place / file).as_posix()} for file in list_files(place, IMAGE_SUFFIXES)
        }
        frames = unplaced | trips[place]
        keys = dict.fromkeys(key for row in frames.values() for key in row)
        return Trip(
            name, pa.table({key: [row.get(key) for row in frames.values()] for key in keys})
        )

    return assemble(root, {trip_name(at, folder): at for at in trips}, read_trip, settings, crs)


def _is_model(folder: Path) -> bool:
    return model_suffix(folder) is not None


def _image_folder(model: Path, images: list[PosedImage], given: str | None) -> Path:
    bases = (model, *model.parents[:2])
    near = [*(base / "images" for base in bases), *bases]
    for folder in [local_path(given, "data.images")] if given else near:
        if any((folder / _file_name(image)).is_file() for image in images):
            return folder
    where = f"in {given}" if given else f"near {model}"
    raise UserError(f"{images[0].name} is not {where}; give the images' folder as data.images")


def _file_name(image: PosedImage) -> str:
    return image.name.replace("\\", "/")


def _frame(folder: Path, image: PosedImage, camera: Camera) -> dict[str, Any]:
    """COLMAP describes the pixels as they are stored. A missing file is named when it is loaded."""
    path = (folder / _file_name(image)).as_posix()
    size, orientation = size_and_orientation(path) or (camera.size, 1)
    scale_x, scale_y = np.divide(size, camera.size)
    if abs(scale_x / scale_y - 1) > max(_MAX_ASPECT_ERROR, 2 / min(size)):
        raise UserError(
            f"{path} is {size[0]} x {size[1]}, but its camera {camera.size[0]} x {camera.size[1]}; "
            "give the images that the model was made from as data.images"
        )
    return {
        "image": path,
        "turn_deg": _UPRIGHT_TURN_DEG.get(orientation, 0),
        **camera.columns(size),
    }


def _poses(images: list[PosedImage], turns_deg: list[int], settings: ReaderSettings) -> np.ndarray:
    """(N, 4, 4) `T_world_camera` of the upright images."""
    values = np.array([image.camera_from_world for image in images])
    R_camera_model = Rotation.from_quat(values[:, [1, 2, 3, 0]]).as_matrix()
    T_model_camera = invert_pose(make_pose(R_camera_model, values[:, 4:] * settings.scale))
    T_camera_upright = make_pose(rotation_from_yaw(np.radians(turns_deg)), np.zeros(3))
    return make_pose(_levelling(settings), np.zeros(3)) @ T_model_camera @ T_camera_upright


def _levelling(settings: ReaderSettings) -> np.ndarray:
    """`R_world_model`: the shortest turn that takes `up` to z; for -z, half a turn about x."""
    up = np.divide(settings.up, np.linalg.norm(settings.up))
    axis = np.cross(up, [0, 0, 1]) if up[:2].any() else np.array([1.0, 0, 0])
    return Rotation.from_rotvec(axis / np.linalg.norm(axis) * np.arccos(up[2])).as_matrix()


def _check_upright(poses: np.ndarray, model: Path, settings: ReaderSettings) -> None:
    up = -poses[:, :3, 1].mean(axis=0)
    # Cameras that look down, or every way, agree on no direction.
    if (length := np.linalg.norm(up)) > 0.5 and up[2] / length < np.cos(np.radians(_MAX_TILT_DEG)):
        vector = ",".join(f"{part:.2f}" for part in _levelling(settings).T @ up / length)
        log.warning(
            f"{model}: z is not up for these cameras, and distances are measured in x and y; "
            f"data.up=[{vector}] turns the model upright"
        )
