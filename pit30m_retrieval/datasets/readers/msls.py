"""Mapillary Street-Level Sequences in its own layout (Warburg et al. 2020)."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    find_folders,
    local_path,
    paths_in,
    walk,
)
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, present
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)

_POSITIONS, _SUBTASKS = "postprocessed.csv", "subtask_index.csv"
_VAL_CITIES = ("cph", "sf")


class ReaderSettings(TripSettings, conf="data/msls"):
    subtask: Literal["all", "s2w", "w2s", "o2n", "n2o", "d2n", "n2d"] = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_image_set))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    folders = find_folders(root, _is_image_set, f"folder with images and {_POSITIONS}")
    placed = [folder for folder in folders if _split(folder) != "test"]
    if placed and len(placed) < len(folders) and not settings.trips:
        log.warning(f"{root}: the test cities have no positions, and are read only if named")
        folders = placed
    # Training cities alone are a map and queries like any other.
    with_splits = len({_split(folder) for folder in folders}) > 1

    def read_trip(name: str, folder: Path) -> Trip:
        trip = _read_trip(name, folder, settings.subtask)
        if not with_splits:
            return trip
        splits = pa.repeat(_split(folder), len(trip.columns))
        return replace(trip, columns=trip.columns.append_column("split", splits))

    places = {f"{folder.parent.name}/{folder.name}": folder for folder in folders}
    return assemble(root, places, read_trip, settings, crs)


def _is_image_set(folder: Path) -> bool:
    listed = (folder / _POSITIONS).exists() or (folder / _SUBTASKS).exists()
    return listed and folder.name in ("database", "query") and (folder / "images").is_dir()


def _split(folder: Path) -> str:
    if not (folder / _POSITIONS).exists():
        return "test"
    return "val" if folder.parent.name in _VAL_CITIES else "train"


def _read_trip(name: str, folder: Path, subtask: str) -> Trip:
    """As in the devkit, panoramas are left out, and training takes no account of the subtask."""
    split, columns = _split(folder), dict[str, Any]()
    if split == "test":
        listed = _read_list(folder / _SUBTASKS)
    else:
        listed = _read_list(folder / _POSITIONS, "easting", "northing")
        names = {"easting": "x_m", "northing": "y_m", "night": "night", "view_direction": "view"}
        columns = {
            new: listed[old].to_pylist() for old, new in names.items() if old in listed.schema.names
        }
    keys, notes = listed["key"], []
    files = [f"{key}.jpg" for key in keys.to_pylist()]
    kept = present(folder / "images", files)
    if (path := folder / "raw.csv").exists():
        is_panorama = _marked(path, "pano", keys)
        notes += [f"{is_panorama.sum():,} panoramas are left out"] * bool(is_panorama.any())
        kept &= ~is_panorama
    if split != "train" and ((folder / _SUBTASKS).exists() or subtask != "all"):
        in_subtask = _marked(folder / _SUBTASKS, subtask, keys)
        log.info(f"{name}: {in_subtask.sum():,} of {len(keys):,} images are in the subtask")
        kept &= in_subtask
    trip = make_trip(name, {"image": paths_in(folder / "images", files), **columns})
    return replace(trip.keep(kept), notes=tuple(notes))


def _marked(path: Path, column: str, keys: pa.ChunkedArray) -> np.ndarray:
    """(N,) mask of the images for which this column of the file is true."""
    listed = _read_list(path, column)
    is_true = pc.is_in(pc.ascii_lower(listed[column].cast(pa.string())), pa.array(["true", "1"]))
    return np.array(pc.is_in(keys, listed["key"].filter(is_true).combine_chunks()))


def _read_list(path: Path, *needed: str) -> pa.Table:
    try:
        options = csv.ConvertOptions(column_types={"key": pa.string()})
        listed = csv.read_csv(path, convert_options=options)
    except (pa.ArrowException, OSError) as error:
        raise UserError(f"cannot read {path}: {error_reason(error)}") from error
    if missing := [name for name in ("key", *needed) if name not in listed.schema.names]:
        raise UserError(f"{path} has no column `{missing[0]}`; restore the file")
    return listed
