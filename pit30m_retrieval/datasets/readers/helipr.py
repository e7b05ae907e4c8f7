"""HeLiPR, in which four different LiDARs record each drive (Jung et al. 2024)."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from pit30m_retrieval.datasets.common.assembly import CloudSettings
from pit30m_retrieval.datasets.common.folders import walk
from pit30m_retrieval.datasets.common.sequences import TimedFiles, read_sequences
from pit30m_retrieval.datasets.common.trips import Trip
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF

Lidar = Literal["Ouster", "Velodyne", "Avia", "Aeva"]

_CRS = "EPSG:32652"
_LAST_EARLY_AEVA_NS = 1_691_936_557_946_849_179  # from the dataset's file player


class ReaderSettings(CloudSettings, conf="data/helipr"):
    lidar: Lidar = FROM_CONF


def recognises(path: str) -> bool:
    parts = [f"LiDAR/{lidar}" for lidar in get_args(Lidar)]
    return any(walk(Path(path), lambda at: any((at / part).is_dir() for part in parts)))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    lidar = settings.lidar
    return read_sequences(
        path, (f"LiDAR/{lidar}",), lambda name, at: _read_trip(name, at, lidar), settings, crs
    )


def _read_trip(name: str, sequence: Path, lidar: Lidar) -> Trip:
    scans, layout = TimedFiles.of(sequence / "LiDAR" / lidar), f"helipr_{lidar.lower()}"
    early = (scans.times_ns <= _LAST_EARLY_AEVA_NS) & (lidar == "Aeva")
    columns = {"lidar_format": np.where(early, f"{layout}_early", layout)}
    in_utm, local = (sequence / "LiDAR_GT" / f"{kind}{lidar}_gt.txt" for kind in ("global_", ""))
    if local.exists() and not in_utm.exists():
        note = f"there is no {in_utm.name}, so its poses share no world with other sequences"
        return replace(scans.trip(name, local, columns), world=name, notes=(note,))
    return scans.trip(name, in_utm, columns | {"crs": _CRS})
