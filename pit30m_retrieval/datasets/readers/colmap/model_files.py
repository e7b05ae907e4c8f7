"""The cameras and posed images of a COLMAP model, from its text or binary files."""

import os
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from pit30m_retrieval.datasets.common.folders import IMAGE_SUFFIXES
from pit30m_retrieval.datasets.common.posed_images import Camera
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
    by_id = dict(cameras)
    for image in images:
        if image.camera_id not in by_id:
            raise UserError(
                f"{folder}: the camera of {image.name} is not listed; restore the model"
            )
        if not abs(np.linalg.norm(image.camera_from_world[:4]) - 1) < 0.01:
            raise UserError(f"{folder}: {image.name} has no unit quaternion; restore the model")
    return by_id, images


def is_query_list(path: Path) -> bool:
    """Rows of `NAME MODEL WIDTH HEIGHT PARAMETERS`, as the localization benchmarks give them."""
    if path.suffix.lower() != ".txt" or not path.is_file():
        return False
    with path.open("rb") as file:
        name, model, *_ = *next(filter(None, _lines(file)), "").split(), "", ""
    return name.lower().endswith(IMAGE_SUFFIXES) and model in _NUMBERS


def read_query_list(path: Path) -> list[tuple[str, Camera]]:
    return _read(path, _named_cameras)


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


def _camera(model: int | str, width: int, height: int, values: tuple[float, ...]) -> Camera:
    if len(values) != _parameter_count(model) or min(width, height) < 1:
        raise ValueError
    name, _, focals = _MODELS[int(model)]
    cx, cy, *terms = values[focals:]
    return Camera(
        (width, height), (values[0], values[focals - 1], cx, cy), "FISHEYE" in name, terms
    )


def _lines(file: IO[bytes]) -> Iterator[str]:
    for line in file:
        if not (text := os.fsdecode(line).removeprefix("\ufeff").strip()).startswith("#"):
            yield text


def _named_cameras(file: IO[bytes]) -> Iterator[tuple[str, Camera]]:
    for line in filter(None, _lines(file)):
        name, model, width, height, *parameters = line.split()
        values = tuple(map(float, parameters))
        yield name, _camera(_NUMBERS.get(model, model), int(width), int(height), values)


def _text_cameras(file: IO[bytes]) -> Iterator[tuple[int, Camera]]:
    return ((int(id), camera) for id, camera in _named_cameras(file))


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


def _binary_cameras(file: IO[bytes]) -> Iterator[tuple[int, Camera]]:
    for _ in range(_unpack(file, "Q")[0]):
        id, model, width, height = _unpack(file, "IiQQ")
        yield id, _camera(model, width, height, _unpack(file, f"{_parameter_count(model)}d"))


def _binary_images(file: IO[bytes]) -> Iterator[PosedImage]:
    for _ in range(_unpack(file, "Q")[0]):
        _, *pose, camera_id = _unpack(file, "I7dI")
        start, ahead = file.tell(), file.read(_MAX_NAME_BYTES)
        name = ahead[: ahead.index(b"\0")]
        file.seek(start + len(name) + 1)
        file.seek(_unpack(file, "Q")[0] * _POINT_BYTES, os.SEEK_CUR)
        yield PosedImage(os.fsdecode(name), camera_id, tuple(pose))
