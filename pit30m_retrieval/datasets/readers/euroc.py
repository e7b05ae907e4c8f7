"""The EuRoC MAV dataset in its ASL folders (Burri et al. 2016)."""

import re
from pathlib import Path

from pit30m_retrieval.datasets.common.asl import read_camera_trip
from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.calibration import read_camera_yaml
from pit30m_retrieval.datasets.common.folders import find_folders, local_path, trip_name, walk
from pit30m_retrieval.datasets.common.trips import Trip
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF


class ReaderSettings(TripSettings, conf="data/euroc"):
    camera: str = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_vehicle))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    def read_trip(name: str, vehicle: Path) -> Trip:
        camera = vehicle / settings.camera
        poses = vehicle / "state_groundtruth_estimate0" / "data.csv"
        room = re.search(r"\b(MH|V1|V2)_?\d\d", name)  # a room's sequences share a world frame
        calibration = read_camera_yaml(camera / "sensor.yaml")
        return read_camera_trip(name, camera, calibration, poses, room[1] if room else name)

    root = local_path(path)
    vehicles = find_folders(root, _is_vehicle, "sequence with mav0/cam0/sensor.yaml")
    places = {trip_name(v.parent if v.name == "mav0" else v, root): v for v in vehicles}
    return assemble(root, places, read_trip, settings, crs)


def _is_vehicle(folder: Path) -> bool:
    return any((folder / camera / "sensor.yaml").exists() for camera in ("cam0", "cam1"))
