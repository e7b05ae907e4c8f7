"""Images named `@easting@northing@zone@band@...`, as visual geo-localization benchmarks are."""

import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    IMAGE_SUFFIXES,
    find_folders,
    folder_label,
    list_files,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.trips import Trip, make_trip
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry import geodesy
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_EASTING, _NORTHING, _ZONE, _BAND, _HEADING = 1, 2, 3, 4, 9
_ZONE_SPACING_M = 1e6


class ReaderSettings(TripSettings, conf="data/geo_folders"):
    zones_apart: bool = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _holds_named_images))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    folders = find_folders(root, _holds_named_images, "@easting@northing@ images", nested=True)
    places = {trip_name(folder, root): folder for folder in folders}
    files = {name: _named_images(folder) for name, folder in places.items()}
    zones = _zones(places.values())
    apart = settings.zones_apart or (len(zones) > 1 and not _shared_crs(zones))
    apart |= crs is None and _map_beside_has_zones_apart(root)
    own_crs = crs if apart else _shared_crs(zones)

    def read_trip(name: str, folder: Path) -> Trip:
        fields = [file.split("@") for file in files[name]]
        xy = np.array([_position(each, folder) for each in fields])
        if len(zones) > 1 or apart:
            xy = _onto_one_grid(xy, np.array([_zone(each) for each in fields]), own_crs, apart)
        columns = {
            "image": paths_in(folder, files[name]),
            "x_m": xy[:, 0],
            "y_m": xy[:, 1],
            "heading_deg": np.array([_number(each, _HEADING) for each in fields]),
            "crs": own_crs,
        }
        return make_trip(name, columns)

    table = assemble(root, places, read_trip, settings, crs)
    # The order of such names is one of place, so a first half would be no map for the second.
    return replace(table, default_map=None) if len(places) == 1 else table


def _holds_named_images(folder: Path) -> bool:
    return any(path.suffix.lower() in IMAGE_SUFFIXES for path in folder.glob("@*@*@*"))


def _named_images(folder: Path) -> list[str]:
    images = list_files(folder, IMAGE_SUFFIXES)
    if others := [name for name in images if not name.startswith("@")]:
        log.warning(f"{folder}: {len(others)} images such as {others[0]} name no place; left out")
    return [name for name in images if name.startswith("@")]


def _number(fields: list[str], position: int) -> float:
    try:
        return float(fields[:-1][position])
    except (IndexError, ValueError):
        return np.nan


def _position(fields: list[str], folder: Path) -> tuple[float, float]:
    position = _number(fields, _EASTING), _number(fields, _NORTHING)
    if not np.isfinite(position).all():
        raise UserError(
            f"{folder / '@'.join(fields)} is not named @EASTING@NORTHING@...; rename it"
        )
    return position


def _zone(fields: list[str]) -> int:
    """The EPSG code of the name's UTM zone, or 0 if it gives none."""
    if len(fields) <= _BAND + 1 or not 1 <= (zone := _number(fields, _ZONE)) <= 60:
        return 0
    band = fields[_BAND].upper()
    return (32600 if band >= "N" else 32700) + int(zone) if band.isalpha() else 0


def _shared_crs(zones: set[int]) -> str | None:
    """One projection serves two neighbouring zones, but not cities all over the world."""
    numbers = [zone % 100 for zone in zones]
    return f"EPSG:{min(zones)}" if 0 not in zones and max(numbers) - min(numbers) <= 1 else None


def _zones(folders: Iterable[Path]) -> set[int]:
    names = (name for folder in folders for name in list_files(folder, IMAGE_SUFFIXES))
    return {_zone(name.split("@")) for name in names if name.startswith("@")}


def _map_beside_has_zones_apart(root: Path) -> bool:
    """Queries that are read without their map must still land on its grid."""
    queries = next(
        (f for f in (root, root.parent) if folder_label(f.name, "role") == "query"), None
    )
    if queries is None:
        return False
    beside = [f for f in queries.parent.iterdir() if folder_label(f.name, "role") == "map"]
    zones = _zones(f for each in beside for f in walk(each, _holds_named_images, nested=True))
    return len(zones) > 1 and not _shared_crs(zones)


def _onto_one_grid(xy: np.ndarray, zones: np.ndarray, crs: str | None, apart: bool) -> np.ndarray:
    """With `apart`, the zones that no projection serves are laid side by side."""
    for zone in np.unique(zones[zones > 0]):
        rows = zones == zone
        lat, lon = geodesy.unproject(xy[rows], f"EPSG:{zone}")
        if crs and (not apart or _serves(crs, zone)):
            xy[rows] = geodesy.project(lat, lon, crs)
        else:
            xy[rows, 0] += (zone - 32600) * _ZONE_SPACING_M
    return xy


def _serves(crs: str, zone: int) -> bool:
    utm = re.fullmatch(r"EPSG:(32[67]\d\d)", crs)
    return bool(utm and _shared_crs({int(utm[1]), zone}))
