"""One merged point cloud, cut into the scans that a sensor would have made in it."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from pydantic import PositiveFloat

from pit30m_retrieval.datasets.common.folders import list_files, local_path
from pit30m_retrieval.datasets.common.own_world import OwnWorld
from pit30m_retrieval.datasets.common.prepared import prepared_folder, prepared_trip, save_frame
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, pose_columns
from pit30m_retrieval.datasets.readers.merged_cloud.cloud_file import SUFFIXES, CloudFile
from pit30m_retrieval.datasets.readers.merged_cloud.stands import (
    along_route,
    directions_down,
    on_ground,
    over_others,
    shows_a_place,
    well_scanned,
)
from pit30m_retrieval.datasets.readers.merged_cloud.tiles import Tiles
from pit30m_retrieval.datasets.readers.merged_cloud.views import VirtualSensor
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.frames.trajectories import read_trajectory
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)


class ReaderSettings(OwnWorld, VirtualSensor, conf="data/merged_cloud"):
    poses: str | None = FROM_CONF
    crs: str | None = FROM_CONF
    spacing_m: PositiveFloat = FROM_CONF
    height_m: PositiveFloat = FROM_CONF
    intensity_max: PositiveFloat | None = None


def recognises(path: str) -> bool:
    return Path(path).is_file() and Path(path).suffix.lower() in SUFFIXES


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    file = local_path(path)
    if len(clouds := list_files(file, SUFFIXES)) == 1:
        file /= clouds[0]
    if not recognises(str(file)):
        raise UserError(f"{file} holds no single cloud; give one PCD, PLY, LAS or LAZ file")
    route = local_path(settings.poses, "data.poses") if settings.poses else None
    folder = prepared_folder([file, route] if route else [file], settings.model_dump())
    trip = prepared_trip(folder, file.name, lambda: _cut(file, route, folder, settings))
    for note in trip.notes:
        log.warning(f"{file}: {note}")
    return make_table(trip.columns, str(file), folder, crs)


def _cut(file: Path, route_file: Path | None, folder: Path, settings: ReaderSettings) -> Trip:
    cloud, route = CloudFile(file, settings, settings.crs), None
    if route_file:
        route = cloud.in_world(read_trajectory(route_file).T_world_sensor[:, :3, 3])
    log.info(f"Cutting views out of {file} into {folder}; later runs reuse them")
    names: list[str] = []
    positions, directions = [], []
    with TemporaryDirectory(dir=folder) as scratch:
        tiles = Tiles(Path(scratch), cloud.blocks(settings.intensity_max))
        for position, points in _views(tiles, route, settings):
            names.append(f"{len(names) // 1000:04d}/{len(names):07d}.npy")
            save_frame(folder / names[-1], points.astype(np.float16))
            positions.append(position)
            directions.append(directions_down(points))
    if not names and route_file:
        raise UserError(
            f"{route_file} leads past no structure of {file}; give poses in the cloud's coordinates"
        )
    if not names:
        raise UserError(
            f"{file} shows no ground to stand on; give its up axis as data.up, its unit as "
            "data.scale, or the route as data.poses"
        )
    poses = make_pose(np.broadcast_to(np.eye(3), (len(names), 3, 3)), positions)
    constants = {"trip": file.stem, "role": "map", "crs": cloud.crs, **settings.columns}
    trip = make_trip(file.name, {"lidar": names, **pose_columns(poses), **constants})
    if route is None:
        trip = trip.keep(kept := well_scanned(np.array(directions)))
        for name in compress(names, ~kept):
            (folder / name).unlink()
    return replace(trip, notes=tuple(cloud.notes))


def _views(
    tiles: Tiles, route: np.ndarray | None, settings: ReaderSettings
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each view's position in the world, and its points."""
    planned = None if route is None else along_route(route, settings.spacing_m)
    for tile in progress(tiles.all(), "Cutting views", unit="tile"):
        if planned is None:
            stands = on_ground(tile, settings.height_m, settings.spacing_m)
            is_upper = over_others(stands)
        else:
            stands, is_upper = planned - tile.origin, np.zeros(len(planned), dtype=bool)
        own = tile.holds(stands)
        stands, is_upper = stands[own], is_upper[own]
        for row, points in settings.views(tile, stands):
            if shows_a_place(points, is_upper[row]):
                yield tile.origin + stands[row], points
