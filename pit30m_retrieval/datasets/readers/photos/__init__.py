"""Photographs placed by their EXIF GPS tags. Each folder is a trip."""

import logging
from collections import Counter
from pathlib import Path

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    HEIC_SUFFIXES,
    IMAGE_SUFFIXES,
    VIDEO_SUFFIXES,
    find_folders,
    holds_files,
    list_files,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.trips import Trip, trip_of_rows
from pit30m_retrieval.datasets.readers.photos.exif import read_tags
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

# What cameras also save, and we cannot decode.
_OTHER_SUFFIXES = (
    *(".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2", ".avif", ".jxl", ".jp2"),
    *(".insp", ".gif", *VIDEO_SUFFIXES),
)


class ReaderSettings(TripSettings, conf="data/photos"):
    gps_as_prior: bool = FROM_CONF


def recognises(path: str) -> bool:
    return path.lower().endswith(IMAGE_SUFFIXES) or any(walk(Path(path), _holds_images))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    def read_trip(name: str, place: Path) -> Trip:
        names = list_files(place, suffixes) if place.is_dir() else [place.name]
        files = paths_in(place if place.is_dir() else place.parent, names)
        rows = [{"image": file, **read_tags(file)} for file in progress(files, f"Reading {name}")]
        if all("timestamp_ns" in row for row in rows):
            rows.sort(key=lambda row: row["timestamp_ns"])
        if settings.gps_as_prior:
            rows = [{**row, "gps_lat": row.get("lat"), "gps_lon": row.get("lon")} for row in rows]
        return trip_of_rows(name, rows)

    root = local_path(path)
    if root.is_file():
        _readable_suffixes(root)
        return assemble(root.parent, {root.parent.name: root}, read_trip, settings, crs)
    folders, suffixes = image_folders(root)
    return assemble(root, {trip_name(f, root): f for f in folders}, read_trip, settings, crs)


def image_folders(root: Path) -> tuple[list[Path], list[str]]:
    """The folders that hold pictures which can be read, and the endings of such files."""
    suffixes, kinds = _readable_suffixes(root), "JPEG, HEIC, PNG, TIFF or WebP images"
    return find_folders(root, lambda at: holds_files(at, suffixes), kinds, nested=True), suffixes


def _readable_suffixes(root: Path) -> list[str]:
    """Say which pictures below `root` cannot be read, and refuse if that is all of them."""
    folders = walk(root, lambda _: True, nested=True)
    names = [name for f in folders for name in list_files(f, IMAGE_SUFFIXES + _OTHER_SUFFIXES)]
    counts = Counter(Path(name).suffix.lower() for name in names or [root.name] * root.is_file())
    remedies = dict.fromkeys(_OTHER_SUFFIXES, "save the pictures in them as JPEG")
    remedies |= dict.fromkeys(VIDEO_SUFFIXES, "data=video reads them")
    if counts.keys() & HEIC_SUFFIXES:
        try:
            import_extra("pillow_heif", "heic")
        except UserError as missing:
            remedies |= dict.fromkeys(HEIC_SUFFIXES, str(missing))
    for suffix in sorted(counts.keys() & remedies.keys()):
        if counts.keys() <= remedies.keys():
            raise UserError(f"{root}: {suffix} files cannot be read; {remedies[suffix]}")
        log.warning(f"{root}: {counts[suffix]:,} {suffix} files are left out; {remedies[suffix]}")
    return [suffix for suffix in IMAGE_SUFFIXES if suffix not in remedies]


def _holds_images(folder: Path) -> bool:
    return holds_files(folder, IMAGE_SUFFIXES)
