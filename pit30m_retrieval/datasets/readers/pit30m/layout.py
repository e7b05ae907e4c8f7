"""Where a copy of Pit30M keeps its files."""

import re
from dataclasses import dataclass
from pathlib import Path

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.access import MissingFileError, is_url, list_folders
from pit30m_retrieval.frames.table import Sensor

CRS = "EPSG:32617"
INDEX = "index/index_v02.npz"
PAPER_CAMERA = "hdcam_12_middle_front_roof_wide"
CAMERAS = (
    PAPER_CAMERA,
    "hdcam_12_middle_front_roof_narrow_left",
    "hdcam_12_middle_front_roof_narrow_right",
    "hdcam_02_starboard_front_roof_wide",
    "hdcam_04_starboard_rear_roof_wide",
    "hdcam_08_port_rear_roof_wide",
    "hdcam_10_port_front_roof_wide",
)
PARTITIONS = ("preprocessed_500", "train_val_test", "query_base_0.7", "size_10")

LIDAR = "hdl64e_12_middle_front_roof"
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass(frozen=True)
class Log:
    """One drive, and the camera that is read from it."""

    root: str
    name: str
    camera: str

    def folder(self, sensor: Sensor) -> str:
        part = f"cameras/{self.camera}" if sensor == "image" else f"lidars/{LIDAR}"
        return f"{self.root}/{self.name}/{part}"

    def index(self, sensor: Sensor) -> str:
        return f"{self.folder(sensor)}/{INDEX}"

    @property
    def poses(self) -> str:
        return f"{self.root}/{self.name}/all_poses.npz"

    @property
    def gps(self) -> str:
        return f"{self.root}/{self.name}/wgs84.npz"

    @property
    def calibration(self) -> str:
        return f"{self.root}/{self.name}/mono_camera_calibration.npy"

    @property
    def raw_calibration(self) -> str:
        return f"{self.root}/{self.name}/raw_calibration.yml"

    @property
    def partitions(self) -> list[str]:
        return [f"{self.root}/partitions/{kind}/{self.name}.npz" for kind in PARTITIONS]


def locate(path: str) -> tuple[str, str | None]:
    """The folder that holds the logs, and the log's name if the path is that of one."""
    folder = path.rstrip("/") if is_url(path) else Path(path).expanduser().resolve().as_posix()
    parent, _, name = folder.rpartition("/")
    is_log = _UUID.fullmatch(name) if is_url(path) else _has_sensors(folder)
    return (parent, name) if is_log else (folder, None)


def list_logs(root: str) -> list[str]:
    try:
        names = list_folders(root)
    except UserError as error:
        cause = "there is no such folder" if isinstance(error, MissingFileError) else error
        raise UserError(f"cannot list the Pit30M logs in {root}: {cause}") from error
    logs = [name for name in names if _UUID.fullmatch(name) or _has_sensors(f"{root}/{name}")]
    if not logs:
        raise UserError(
            f"{root} holds no Pit30M logs; give the folder that holds them, or one log's folder"
        )
    return logs


def _has_sensors(folder: str) -> bool:
    return not is_url(folder) and any(Path(folder, part).is_dir() for part in ("cameras", "lidars"))
