"""Photographs that a reconstruction has placed, as COLMAP and NeRF tools describe them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.calibration import camera_columns, resized
from pit30m_retrieval.datasets.common.folders import IMAGE_SUFFIXES, list_files, trip_name
from pit30m_retrieval.datasets.common.own_world import MODEL_SPACING, OwnWorld
from pit30m_retrieval.datasets.common.trips import Trip, pose_columns, trip_of_rows
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.sensors.images import size_and_orientation
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.progress import progress

log = logging.getLogger(__name__)

# By EXIF orientation: the turn about the optical axis from the stored image to the upright one.
_UPRIGHT_TURN_DEG = {3: 180, 6: -90, 8: 90}
_MAX_TILT_DEG = 45
_MAX_ASPECT_ERROR = 0.01
_MIN_EXTENT_M, _MAX_SPACING_M = 0.3, 30.0  # beyond these, the unit is hardly the metre


class ModelSettings(TripSettings, OwnWorld):
    pass


@dataclass(frozen=True)
class Camera:
    """It describes the pixels as they are stored, with the first one's centre at (0.5, 0.5)."""

    size: tuple[int, int]  # width, height
    intrinsics: tuple[float, float, float, float]
    is_fisheye: bool
    terms: Sequence[float]  # in OpenCV's order

    def columns(self, path: Path, size: tuple[int, int]) -> dict[str, Any]:
        """The frame table's cells, for an image that has been resized to `size`."""
        scale_x, scale_y = np.divide(size, self.size)
        if abs(scale_x / scale_y - 1) > max(_MAX_ASPECT_ERROR, 2 / min(size)):
            raise UserError(
                f"{path} is {size[0]} x {size[1]}, but its camera {self.size[0]} x {self.size[1]}; "
                "give the images that the model was made from"
            )
        intrinsics = resized(np.subtract(self.intrinsics, [0, 0, 0.5, 0.5]), scale_x, scale_y)
        return camera_columns(intrinsics, "fisheye" if self.is_fisheye else "radtan", self.terms)


@dataclass(frozen=True)
class Photograph:
    path: Path
    camera: Camera
    T_model_camera: np.ndarray  # NaN if it is not known
    cells: Mapping[str, Any] = field(default_factory=dict)


def read_photographs(
    root: Path,
    folder: Path,
    photographs: Sequence[Photograph],
    settings: ModelSettings,
    crs: str | None,
) -> FrameTable:
    """Each folder of images below `folder` is a trip. A missing file is named when it is loaded."""
    rows, orientations = [], []
    for one in progress(photographs, "Reading"):
        size, orientation = size_and_orientation(str(one.path)) or (one.camera.size, 1)
        lens = one.camera.columns(one.path, size)
        rows.append({"image": one.path.as_posix(), **lens, **one.cells, **settings.columns})
        orientations.append(orientation)
    poses = settings.to_world(np.array([one.T_model_camera for one in photographs]))
    poses = poses @ upright_turns(orientations)
    if is_posed := np.isfinite(poses).all():
        _check_upright(poses, root, settings)
        spacing = np.full(len(poses), _checked_spacing(poses[:, :3, 3], root))
        for name, values in {**pose_columns(poses), MODEL_SPACING: spacing}.items():
            for row, value in zip(rows, values.tolist(), strict=True):
                row[name] = value
    trips: dict[Path, dict[str, dict[str, Any]]] = {}
    for one, row in zip(photographs, rows, strict=True):
        trips.setdefault(one.path.parent, {})[one.path.name] = row

    def read_trip(name: str, place: Path) -> Trip:
        files = list_files(place, IMAGE_SUFFIXES) if is_posed else []
        unplaced = {file: {"image": (place / file).as_posix()} for file in files}
        return trip_of_rows(name, list((unplaced | trips[place]).values()))

    return assemble(root, {trip_name(at, folder): at for at in trips}, read_trip, settings, crs)


def upright_turns(orientations: Sequence[int]) -> np.ndarray:
    """(N, 4, 4) `T_stored_upright` of cameras whose images have these EXIF orientations."""
    turns_deg = [_UPRIGHT_TURN_DEG.get(orientation, 0) for orientation in orientations]
    return make_pose(rotation_from_yaw(np.radians(turns_deg)), np.zeros(3))


def _check_upright(poses: np.ndarray, model: Path, world: OwnWorld) -> None:
    up = -poses[:, :3, 1].mean(axis=0)
    # Cameras that look down, or every way, agree on no direction.
    if (length := np.linalg.norm(up)) > 0.5 and up[2] / length < np.cos(np.radians(_MAX_TILT_DEG)):
        vector = ",".join(f"{part:z.2f}" for part in world.R_world_model.T @ up / length)
        log.warning(
            f"{model}: z is not up for these cameras, and distances are measured in x and y; "
            f"data.up=[{vector}] turns the model upright"
        )


def _checked_spacing(positions: np.ndarray, model: Path) -> float:
    if len(positions := np.unique(positions, axis=0)) < 2:
        return 1.0
    extent = np.linalg.norm(np.ptp(positions, axis=0))
    spacing = np.median(KDTree(positions).query(positions, [2])[0])
    if extent < _MIN_EXTENT_M or spacing > _MAX_SPACING_M:
        log.warning(
            f"{model}: its cameras would be {spacing:.2g} m apart and span {extent:.2g} m; "
            "if they do not, give the metres in one unit of the model as data.scale"
        )
    return float(spacing)
