"""Folders of photographs without positions. They are laid out along x by their numbers."""

import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import NonNegativeInt

from pit30m_retrieval.conf_folder import written_values
from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble, matches
from pit30m_retrieval.datasets.common.folders import (
    IMAGE_SUFFIXES,
    folder_label,
    holds_files,
    list_files,
    local_path,
    paths_in,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.trips import Trip, make_trip
from pit30m_retrieval.datasets.readers.photos import image_folders
from pit30m_retrieval.datasets.readers.photos.exif import read_tags
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

PLACE_NUMBER = "place_number"  # the column that marks positions as mere numbering

_MATCH_RADIUS_M = written_values("_metrics.metrics")["match_radius_m"]
_MAX_NUMBER = 10**8  # beyond this, it is a time
_MIN_SHARED_NUMBERS = 0.9

Numbers = dict[str, np.ndarray]


class ReaderSettings(TripSettings, conf="data/folders"):
    truth: Literal["auto", "number", "order", "none"] = FROM_CONF
    tolerance_frames: NonNegativeInt = FROM_CONF


def recognises(path: str) -> bool:
    """A map whose photographs have GPS tags is better read by `photos`."""
    root = Path(path)
    folders = walk(root, lambda folder: holds_files(folder, IMAGE_SUFFIXES), nested=True)
    roles = {folder_label(trip_name(folder, root), "role"): folder for folder in folders}
    if not roles.keys() >= {"map", "query"}:
        return False
    names = list_files(roles["map"], IMAGE_SUFFIXES)
    sampled = paths_in(roles["map"], names[:: 1 + len(names) // 10])
    return not any("lat" in read_tags(file) for file in sampled)


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    folders, suffixes = image_folders(root)
    places = {trip_name(folder, root): folder for folder in folders}
    files = {name: list_files(folder, suffixes) for name, folder in places.items()}
    mapped = [name for name in places if _is_map(name, settings)]
    truth = _truth(files, mapped, settings.truth, root)
    numbers = _in_a_row(files, mapped or list(places)) if truth is None else truth
    step_m = _MATCH_RADIUS_M / (settings.tolerance_frames + 0.5)

    def read_trip(name: str, folder: Path) -> Trip:
        columns: dict[str, object] = {"image": paths_in(folder, files[name])}
        if name in numbers:
            columns |= {PLACE_NUMBER: numbers[name], "x_m": step_m * numbers[name], "y_m": 0.0}
        return make_trip(name, columns)

    table = assemble(root, places, read_trip, settings, None)
    return table if truth and len(places) > 1 else replace(table, default_map=None)


def _is_map(name: str, settings: ReaderSettings) -> bool:
    if settings.map_trips:
        return any(matches(name, pattern) for pattern in settings.map_trips)
    return folder_label(name, "role") == "map"


def _truth(
    files: Mapping[str, list[str]], mapped: list[str], truth: str, root: Path
) -> Numbers | None:
    """Each picture's place, where the folders tell it."""
    if truth == "none":
        return None
    if truth == "order":
        return {name: np.arange(len(names)) for name, names in files.items()}
    numbers = {name: np.array(list(map(_number, names))) for name, names in files.items()}
    for name, found in numbers.items():
        if found.min() < 0 or len(np.unique(found)) < len(found):
            if truth == "auto":
                return None
            raise UserError(
                f"{root}: the pictures of {name} do not each have a number of their own; "
                "use data.truth=order"
            )
    if truth == "auto" and len(numbers) > 1:
        reference = numbers[next(iter(mapped or numbers))]
        if (
            min(np.isin(found, reference).mean() for found in numbers.values())
            < _MIN_SHARED_NUMBERS
        ):
            return None
        log.info("Pictures with one number are taken to show one place; if not, data.truth=none")
    return numbers


def _number(name: str) -> int:
    """The last in the name, or -1."""
    found = re.findall(r"[0-9]+", Path(name).stem)
    return int(found[-1]) if found and int(found[-1]) < _MAX_NUMBER else -1


def _in_a_row(files: Mapping[str, list[str]], names: list[str]) -> Numbers:
    ends = np.cumsum([len(files[name]) for name in names])
    return {
        name: np.arange(end - len(files[name]), end) for name, end in zip(names, ends, strict=True)
    }
