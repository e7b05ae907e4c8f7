"""The posed images of a COLMAP model, in the model's own coordinates unless told otherwise."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.common.folders import find_folders, local_path, natural_order, walk
from pit30m_retrieval.datasets.common.posed_images import (
    ModelSettings,
    Photograph,
    read_photographs,
)
from pit30m_retrieval.datasets.readers.colmap.model_files import (
    is_query_list,
    model_suffix,
    read_model,
    read_query_list,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.settings import FROM_CONF


class ReaderSettings(ModelSettings, conf="data/colmap"):
    images: str | None = FROM_CONF


def recognises(path: str) -> bool:
    return is_query_list(Path(path)) or any(walk(Path(path), _is_model))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    if is_query_list(root):
        home, (names, cameras) = root.parent, zip(*read_query_list(root), strict=True)
        poses = np.full((len(names), 4, 4), np.nan)
    else:
        by_id, images = read_model(home := _only_model(root))
        images.sort(key=lambda image: natural_order(image.name))
        names, cameras = zip(*((one.name, by_id[one.camera_id]) for one in images), strict=True)
        values = np.array([image.camera_from_world for image in images])
        R_camera_model = Rotation.from_quat(values[:, [1, 2, 3, 0]]).as_matrix()
        poses = invert_pose(make_pose(R_camera_model, values[:, 4:]))
    files = [name.replace("\\", "/") for name in names]
    folder = _image_folder(home, files, settings.images)
    photographs = list(map(Photograph, (folder / file for file in files), cameras, poses))
    return read_photographs(root, folder, photographs, settings, crs)


def _is_model(folder: Path) -> bool:
    return model_suffix(folder) is not None


def _only_model(root: Path) -> Path:
    model, *others = find_folders(
        root, _is_model, "COLMAP model (cameras and images, .bin or .txt)"
    )
    if others:
        names = ", ".join(str(folder.relative_to(root)) for folder in (model, *others))
        raise UserError(f"{root} holds several models ({names}); give one as data.path")
    return model


def _image_folder(model: Path, files: list[str], given: str | None) -> Path:
    bases = (model, *model.parents[:2])
    near = [*(base / "images" for base in bases), *bases]
    for folder in [local_path(given, "data.images")] if given else near:
        if any((folder / file).is_file() for file in files):
            return folder
    where = f"in {given}" if given else f"near {model}"
    raise UserError(f"{files[0]} is not {where}; give the images' folder as data.images")
