"""The UMA visual-inertial dataset (Zuniga-Noel et al. 2020)."""

from pathlib import Path
from typing import Literal

from pit30m_retrieval.datasets.common.asl import read_camera_trip
from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.calibration import read_camera_yaml
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    find_near,
    local_path,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.trips import Trip
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF

# Each stereo rig has a calibration of its own, in which its cameras are cam0 and cam1.
_RIGS = {
    "cam0": ("bumblebee", "cam0"),
    "cam1": ("bumblebee", "cam1"),
    "cam2": ("ueye", "cam0"),
    "cam3": ("ueye", "cam1"),
}


class ReaderSettings(TripSettings, conf="data/uma_vi"):
    camera: Literal["cam0", "cam1", "cam2", "cam3"] = FROM_CONF
    calibration: str | None = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_sequence))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    def read_trip(name: str, sequence: Path) -> Trip:
        rig, key = _RIGS[settings.camera]
        calibration = read_camera_yaml(_find_calibration(sequence, rig, settings.calibration), key)
        poses = sequence / "imu0_trajectory.csv"
        return read_camera_trip(name, sequence / settings.camera, calibration, poses, world=name)

    root = local_path(path)
    sequences = find_folders(root, _is_sequence, "sequence with cam0/data.csv")
    return assemble(root, {trip_name(s, root): s for s in sequences}, read_trip, settings, crs)


def _is_sequence(folder: Path) -> bool:
    has_camera = any((folder / camera / "data.csv").exists() for camera in _RIGS)
    return has_camera and not any((folder / camera / "sensor.yaml").exists() for camera in _RIGS)


def _find_calibration(sequence: Path, rig: str, given: str | None) -> Path:
    start = local_path(given, "data.calibration") if given else sequence
    if start.is_file():
        return start
    any_case = "".join(f"[{letter}{letter.upper()}]" for letter in rig)
    if not (found := find_near(start, f"*imu*{any_case}*.yaml", f"*{any_case}*.yaml")):
        raise UserError(
            f"there is no camchain-imu-{rig}.yaml near {start}; name it with data.calibration"
        )
    return found
