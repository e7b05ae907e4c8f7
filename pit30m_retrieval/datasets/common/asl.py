"""The camera folders of EuRoC and UMA-VI: `data.csv` lists the images in `data/`."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from pit30m_retrieval.datasets.common.folders import paths_in
from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, pose_columns, present
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.number_rows import read_content, read_number_rows
from pit30m_retrieval.frames.parsing.pose_layouts import EUROC, find_layout
from pit30m_retrieval.frames.parsing.text import decode_text
from pit30m_retrieval.frames.trajectories import Trajectory, from_rows

log = logging.getLogger(__name__)

_MAX_GAP_S = 0.5  # UMA-VI has poses for the start and the end of a sequence only


def read_camera_trip(
    name: str,
    camera_folder: Path,
    calibration: tuple[dict[str, Any], np.ndarray],
    imu_poses: Path,
    world: str,
) -> Trip:
    times_ns, files = _listed_images(camera_folder / "data.csv")
    camera, T_imu_camera = calibration
    columns = {"image": paths_in(camera_folder / "data", files), "timestamp_ns": times_ns, **camera}
    if imu_poses.exists():
        T_world_imu = poses_at(_read_imu_poses(imu_poses), times_ns, _MAX_GAP_S)
        columns |= pose_columns(T_world_imu @ T_imu_camera)
    else:
        log.warning(f"there is no {imu_poses}, so the frames of {name} have no poses")
    return make_trip(name, columns, world).keep(present(camera_folder / "data", files))


def _read_imu_poses(path: Path) -> Trajectory:
    rows = read_number_rows(path)
    rows.require_width(range(8, 18), "timestamp_ns, x, y, z, qw, qx, qy, qz")
    return from_rows(rows, find_layout(rows, EUROC))


def _listed_images(path: Path) -> tuple[np.ndarray, list[str]]:
    listed = {}
    for number, line in enumerate(decode_text(read_content(path), str(path)).split("\n"), start=1):
        cells = [cell.strip(' "') for cell in re.split("[,;\t]", line)]
        if not cells[0][:1].isdecimal():
            continue
        if not cells[0].isdecimal() or int(cells[0]) >= 2**63 or len(cells) < 2:
            raise UserError(f"{path}, row {number}: it is not `timestamp_ns,filename`")
        listed[int(cells[0])] = cells[1]
    times_ns = sorted(listed)
    return np.array(times_ns, dtype=np.int64), [listed[time_ns] for time_ns in times_ns]
