"""The posed images of a `transforms.json`, as nerfstudio, instant-ngp and NeRF write it."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.datasets.common.calibration import read_small_text
from pit30m_retrieval.datasets.common.folders import find_folders, local_path, natural_order, walk
from pit30m_retrieval.datasets.common.posed_images import (
    Camera,
    ModelSettings,
    Photograph,
    read_photographs,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.images import size_and_orientation
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import make_pose

ReaderSettings = ModelSettings

_WHOLE = "transforms.json"
_PARTS = {"train": "map", "val": "query", "test": "query"}
_MODELS = ("OPENCV", "OPENCV_FISHEYE", "PINHOLE", "SIMPLE_PINHOLE", "SIMPLE_RADIAL", "RADIAL")
_R_OPENGL_CAMERA = np.diag([1.0, -1.0, -1.0])
_REDUCTIONS = (2, 4, 8)  # nerfstudio keeps such copies, in `images_2` and so on
_MAX_SKEW = 0.01


def recognises(path: str) -> bool:
    place = Path(path)
    return place.suffix.lower() == ".json" if place.is_file() else any(walk(place, _holds_file))


def read(path: str, settings: ModelSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    files = {root: None} if root.is_file() else _files_in(_only_scene(root))
    photographs = [one for file, role in files.items() for one in _photographs(file, role)]
    photographs.sort(key=lambda one: natural_order(one.path.as_posix()))
    return read_photographs(root, next(iter(files)).parent, photographs, settings, crs)


def _files_in(folder: Path) -> dict[Path, str | None]:
    """Each with the role of its frames. Where a scene comes in parts, `train` is the map."""
    parts = {folder / f"transforms_{part}.json": role for part, role in _PARTS.items()}
    found: dict[Path, str | None] = {file: role for file, role in parts.items() if file.is_file()}
    return {folder / _WHOLE: None} if (folder / _WHOLE).is_file() and len(found) < 2 else found


def _holds_file(folder: Path) -> bool:
    return bool(_files_in(folder))


def _only_scene(root: Path) -> Path:
    scene, *others = find_folders(root, _holds_file, _WHOLE)
    if others:
        raise UserError(f"{root} holds several scenes, such as {scene}; give one as data.path")
    return scene


def _photographs(file: Path, role: str | None) -> Iterator[Photograph]:
    text, where = read_small_text(file), "it"
    try:
        scene = json.loads(text)
        listed = {
            _image(file.parent, name): its_role
            for part, its_role in reversed(_PARTS.items())
            for name in scene.get(f"{part}_filenames", ())
        }
        if not scene["frames"]:
            raise UserError("it lists no frames")
        for number, frame in enumerate(scene["frames"], 1):
            where = f"frame {number}"
            image = _image(file.parent, frame["file_path"])
            cells = (
                {"role": listed.get(image, "query") if listed else role} if listed or role else {}
            )
            yield Photograph(image, _camera(scene | frame, image), _pose(frame), cells)
    except KeyError as error:
        raise UserError(f"{file}: {where} has no {error}; give a NeRF's {_WHOLE}") from error
    except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise UserError(f"{file}: {where} cannot be used ({error}); write it again") from error


def _image(folder: Path, name: str) -> Path:
    """NeRF's synthetic scenes leave out the extension."""
    path = Path(os.path.normpath(folder / name.replace("\\", "/")))
    extended = (Path(f"{path}{suffix}") for suffix in ("", ".png", ".jpg"))
    reduced = (Path(f"{path.parent}_{factor}", path.name) for factor in _REDUCTIONS)
    return next(filter(Path.is_file, (*extended, *reduced)), path)


def _pose(frame: Mapping[str, Any]) -> np.ndarray:
    matrix = np.array(frame["transform_matrix"], dtype=float).reshape(-1, 4)[:3]
    # Some exporters scale the whole matrix.
    rotation = matrix[:, :3] / np.linalg.norm(matrix[:, :3], axis=0).clip(1e-12)
    is_rigid = np.abs(rotation.T @ rotation - np.eye(3)).max() < _MAX_SKEW
    if not (is_rigid and np.linalg.det(rotation) > 0 and np.isfinite(matrix).all()):
        raise UserError("its transform_matrix is no pose")
    return make_pose(rotation @ _R_OPENGL_CAMERA, matrix[:, 3])


def _camera(values: Mapping[str, Any], image: Path) -> Camera:
    if (model := values.get("camera_model", "OPENCV")) not in _MODELS:
        raise UserError(f"the camera_model {model} is neither a pinhole nor OPENCV_FISHEYE")
    if "w" in values and "h" in values:
        width, height = round(float(values["w"])), round(float(values["h"]))
    elif found := size_and_orientation(str(image)):
        width, height = found[0]
    else:
        raise UserError(f"{image} is missing or damaged")
    fx, fy = _focal(values, "x", width), _focal(values, "y", height)
    if not (fx or fy):
        raise KeyError("fl_x")
    centre = float(values.get("cx", width / 2)), float(values.get("cy", height / 2))
    is_fisheye = model == "OPENCV_FISHEYE" or bool(values.get("is_fisheye"))
    names = ("k1", "k2", "k3", "k4") if is_fisheye else ("k1", "k2", "p1", "p2", "k3")
    terms = [float(values.get(name, 0)) for name in names]
    if min(width, height, fx or fy, fy or fx) <= 0:
        raise UserError("its size and focal length must be above 0")
    return Camera((width, height), (fx or fy, fy or fx, *centre), is_fisheye, terms)


def _focal(values: Mapping[str, Any], axis: str, pixels: int) -> float:
    """0 if it is not given."""
    if focal := values.get(f"fl_{axis}"):
        return float(focal)
    angle_rad = values.get(f"camera_angle_{axis}")
    return pixels / 2 / math.tan(float(angle_rad) / 2) if angle_rad else 0.0
