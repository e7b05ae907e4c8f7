"""The cameras and posed images of a COLMAP model, from its text or binary files."""

import os
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from pit30m_retrieval.datasets.common.calibration import camera_columns, resized
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.access import error_reason

Record = TypeVar("Record")

# By a model's number in binary files: its name, its count of parameters, and how many are focal.
_MODELS = {
    0: ("SIMPLE_PINHOLE", 3, 1),
    1: ("PINHOLE", 4, 2),
    2: ("SIMPLE_RADIAL", 4, 1),
    3: ("RADIAL", 5, 1),
    4: ("OPENCV", 8, 2),
    5: ("OPENCV_FISHEYE", 8, 2),
    6: ("FULL_OPENCV", 12, 2),
    8: ("SIMPLE_RADIAL_FISHEYE", 4, 1),
    9: ("RADIAL_FISHEYE", 5, 1),
}
_NUMBERS = {name: number for number, (name, _, _) in _MODELS.items()}
_POINT_BYTES = 24
_MAX_NAME_BYTES = 4096


@dataclass(frozen=True)
class Camera:
    id: int
    model: int
    size: tuple[int, int]  # width, height
    parameters: tuple[float, ...]

    def columns(self, size: tuple[int, int]) -> dict[str, Any]:
        """The frame table's cells, for an image that has been resized to `size`."""
        name, _, focals = _MODELS[self.model]
        fx, fy = self.parameters[0], self.parameters[focals - 1]
        cx, cy, *terms = self.parameters[focals:]
        # COLMAP puts the centre of the first pixel at (0.5, 0.5).
        intrinsics = resized([fx, fy, cx - 0.5, cy - 0.5], *np.divide(size, self.size))
        return camera_columns(intrinsics, "fisheye" if "FISHEYE" in name else "radtan", terms)


@dataclass(frozen=True)
class PosedImage:
    name: str
    camera_id: int
    camera_from_world: tuple[float, ...]  # qw, qx, qy, qz, x, y, z


def model_suffix(folder: Path) -> str | None:
    """COLMAP too prefers the binary files."""
    for suffix in (".bin", ".txt"):
        if (folder / f"cameras{suffix}").is_file() and (folder / f"images{suffix}").is_file():
            return suffix
    return None


def read_model(folder: Path) -> tuple[dict[int, Camera], list[PosedImage]]:
    if model_suffix(folder) == ".bin":
        cameras = _read(folder / "cameras.bin", _binary_cameras)
        images = _read(folder / "images.bin", _binary_images)
    else:
        cameras = _read(folder / "cameras.txt", _text_cameras)
        images = _read(folder / "images.txt", _text_images)
    by_id = {camera.id: camera for camera in cameras}
    for image in images:
        if image.camera_id not in by_id:
            raise UserError(
                f"{folder}: the camera of {image.name} is not listed; restore the model"
            )
        if not abs(np.linalg.norm(image.camera_from_world[:4]) - 1) < 0.01:
            raise UserError(f"{folder}: {image.name} has no unit quaternion; restore the model")
    return by_id, images


def _read(path: Path, parse: Callable[[IO[bytes]], Iterator[Record]]) -> list[Record]:
    try:
        with path.open("rb") as file:
            records = list(parse(file))
    except (UserError, OSError) as error:
        raise UserError(f"cannot read {path}: {error_reason(error)}") from error
    except (ValueError, OverflowError, struct.error) as error:
        raise UserError(f"{path} is damaged or cut short; write the model again") from error
    if not records:
        raise UserError(f"{path} lists no {path.stem}; give a finished model")
    return records


def _parameter_count(model: int | str) -> int:
    if model not in _MODELS:
        raise UserError(
            f"the camera model {model} is not one of {', '.join(_NUMBERS)}; "
            "run `colmap image_undistorter`, and give its output"
        )
    return _MODELS[int(model)][1]


def _camera(
    id: int, model: int | str, width: int, height: int, values: tuple[float, ...]
) -> Camera:
    if len(values) != _parameter_count(model) or min(width, height) < 1:
        raise ValueError
    return Camera(id, int(model), (width, height), values)


def _lines(file: IO[bytes]) -> Iterator[str]:
    for line in file:
        if not (text := os.fsdecode(line).removeprefix("\ufeff").strip()).startswith("#"):
            yield text


def _text_cameras(file: IO[bytes]) -> Iterator[Camera]:
    for line in filter(None, _lines(file)):
        id, model, width, height, *parameters = line.split()
        values = tuple(map(float, parameters))
        yield _camera(int(id), _NUMBERS.get(model, model), int(width), int(height), values)


def _text_images(file: IO[bytes]) -> Iterator[PosedImage]:
    """A line of points follows each image. It may be empty, and scripts also leave it out."""
    after_image = False
    for line in _lines(file):
        is_points = not line or (after_image and line.rsplit(None, 1)[-1].lstrip("-").isdecimal())
        if after_image := not is_points:
            _, *pose, camera_id, name = line.split(None, 9)
            if len(pose) != 7:
                raise ValueError
            yield PosedImage(name, int(camera_id), tuple(map(float, pose)))


def _unpack(file: IO[bytes], layout: str) -> tuple[Any, ...]:
    return struct.unpack(f"<{layout}", file.read(struct.calcsize(f"<{layout}")))


def _binary_cameras(file: IO[bytes]) -> Iterator[Camera]:
    for _ in range(_unpack(file, "Q")[0]):
        id, model, width, height = _unpack(file, "IiQQ")
        yield _camera(id, model, width, height, _unpack(file, f"{_parameter_count(model)}d"))


def _binary_images(file: IO[bytes]) -> Iterator[PosedImage]:
    for _ in range(_unpack(file, "Q")[0]):
        _, *pose, camera_id = _unpack(file, "I7dI")
        start, ahead = file.tell(), file.read(_MAX_NAME_BYTES)
        name = ahead[: ahead.index(b"\0")]
        file.seek(start + len(name) + 1)
        file.seek(_unpack(file, "Q")[0] * _POINT_BYTES, os.SEEK_CUR)
        yield PosedImage(os.fsdecode(name), camera_id, tuple(pose))
