"""Photographs placed by their EXIF GPS tags. Each folder is a trip."""

from pathlib import Path

import pyarrow as pa

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    IMAGE_SUFFIXES,
    find_folders,
    holds_files,
    list_files,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.trips import Trip
from pit30m_retrieval.datasets.readers.photos.exif import read_tags
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF


class ReaderSettings(TripSettings, conf="data/photos"):
    gps_as_prior: bool = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _holds_images))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    def read_trip(name: str, place: Path) -> Trip:
        names = list_files(place, IMAGE_SUFFIXES) if place.is_dir() else [place.name]
        files = paths_in(place if place.is_dir() else place.parent, names)
        rows = [{"image": file, **read_tags(file)} for file in progress(files, f"Reading {name}")]
        if all("timestamp_ns" in row for row in rows):
            rows.sort(key=lambda row: row["timestamp_ns"])
        if settings.gps_as_prior:
            rows = [{**row, "gps_lat": row.get("lat"), "gps_lon": row.get("lon")} for row in rows]
        keys = dict.fromkeys(key for row in rows for key in row)
        return Trip(name, pa.table({key: [row.get(key) for row in rows] for key in keys}))

    root = local_path(path)
    if root.is_file():
        return assemble(root.parent, {root.parent.name: root}, read_trip, settings, crs)
    folders = find_folders(root, _holds_images, "JPEG, PNG, TIFF or WebP images", nested=True)
    return assemble(root, {trip_name(f, root): f for f in folders}, read_trip, settings, crs)


def _holds_images(folder: Path) -> bool:
    return holds_files(folder, IMAGE_SUFFIXES)
