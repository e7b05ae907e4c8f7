"""The NCLT dataset (Carlevaris-Bianco et al. 2016). The world is east, north, up."""

import logging
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pit30m_retrieval.datasets.common.assembly import CloudSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    find_near,
    local_path,
    paths_in,
    walk,
)
from pit30m_retrieval.datasets.common.timing import poses_at, rows_or_nan
from pit30m_retrieval.datasets.common.trips import (
    T_ENU_NED,
    T_FRD_LIDAR,
    Trip,
    make_trip,
    numbered_files,
    pose_columns,
    poses_from_euler,
)
from pit30m_retrieval.datasets.readers.nclt.ladybug import LadybugCamera
from pit30m_retrieval.frames.nearest_time import nearest_time
from pit30m_retrieval.frames.parsing.number_rows import read_number_rows
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

# Over the campus, this is the dataset's own local frame to within centimetres.
_CRS = "+proj=tmerc +lat_0=42.293227 +lon_0=-83.709657 +datum=WGS84 +units=m"
_MAX_FIX_AGE_S = 1.0
_FIRST_MODE_WITH_FIX = 2


class ReaderSettings(CloudSettings, conf="data/nclt"):
    camera: Annotated[int, Field(ge=0, le=5)] | None = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_session))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    part = "velodyne_sync" if settings.camera is None else f"lb3/Cam{settings.camera}"
    sessions = find_folders(root, lambda folder: (folder / part).is_dir(), f"session with {part}")
    camera = None if settings.camera is None else LadybugCamera.find(sessions[0], settings.camera)
    places = {folder.name: folder for folder in sessions}
    if settings.intensity_max:  # the column applies after the parser has divided by 255
        settings = settings.model_copy(update={"intensity_max": settings.intensity_max / 255})
    table = assemble(
        root, places, lambda name, session: _read_trip(name, session / part, camera), settings, crs
    )
    return camera.with_upright_images(table) if camera else table


def _is_session(folder: Path) -> bool:
    return (folder / "velodyne_sync").is_dir() or (folder / "lb3").is_dir()


def _read_trip(name: str, folder: Path, camera: LadybugCamera | None) -> Trip:
    files, times_us = numbered_files(folder, ".tiff" if camera else ".bin")
    session = folder.parents[1 if camera else 0]
    times_ns, date = times_us * 1000, name[:10]
    columns: dict[str, Any] = {"timestamp_ns": times_ns, "crs": _CRS}
    if camera:
        columns["image"] = paths_in(folder, files)
    else:
        columns |= {"lidar": paths_in(folder, files), "lidar_format": "nclt"}
    if path := find_near(session, f"groundtruth_{date}.csv"):
        rows = read_number_rows(path)
        rows.require_width(range(7, 8), "utime,x,y,z,roll,pitch,yaw")
        T_world_body = T_ENU_NED @ poses_from_euler(rows.numbers(*range(1, 7)))
        truth = Trajectory(rows.timestamps_ns(0, "timestamp_us"), T_world_body)
        T_body_sensor = camera.T_body_upright if camera else T_FRD_LIDAR
        columns |= pose_columns(poses_at(truth, times_ns) @ T_body_sensor)
    else:
        log.warning(f"there is no groundtruth_{date}.csv near {session}, so it has no poses")
    if path := find_near(session, f"{date}*/gps.csv"):
        rows = read_number_rows(path)
        rows.require_width(range(5, 9), "utime,mode,satellites,latitude,longitude,...")
        values = rows.numbers(1, 3, 4)
        fixed = (values[:, 0] >= _FIRST_MODE_WITH_FIX) & np.isfinite(values).all(axis=1)
        closest = nearest_time(
            rows.timestamps_ns(0, "timestamp_us")[fixed], times_ns, _MAX_FIX_AGE_S * 1e9
        )
        fixes = np.degrees(rows_or_nan(values[fixed, 1:], closest))
        columns |= {"gps_lat": fixes[:, 0], "gps_lon": fixes[:, 1]}
    return make_trip(name, columns)
