"""A map, its queries and their matches as the files of hloc (Hierarchical-Localization)."""

import posixpath
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.files import write_aside, write_text
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import expand_home


@dataclass(frozen=True)
class Queries:
    frames: FrameTable
    descriptors: np.ndarray
    matches: np.ndarray  # (Q, K) map rows, best first, -1 for none


def write_files(folder: Path, database: Database, queries: Queries | None, root: str | None) -> str:
    """Write the descriptors, lists and pairs. Returns the folder that the names start from."""
    h5py = import_extra("h5py", "hloc")
    root, map_names, query_names = name_frames(database, queries.frames if queries else None, root)
    for segment in database.segments:
        segment.check.whole("descriptors.npy", "rows.npy")
    named = chain(
        (
            (map_names[segment.first_row + row], descriptor)
            for segment in database.segments
            for row, descriptor in zip(segment.rows, segment.descriptors, strict=True)
        ),
        zip(query_names, queries.descriptors if queries else (), strict=True),
    )
    with write_aside(folder / "global-feats.h5") as aside, h5py.File(aside, "w") as file:
        for name, descriptor in progress(named, "Writing", len(map_names) + len(query_names)):
            if name not in file:  # a query may be a map frame too
                file.create_group(name)["global_descriptor"] = descriptor
    write_text(folder / "map.txt", "".join(f"{name}\n" for name in map_names))
    if queries:
        write_text(folder / "queries.txt", "".join(f"{name}\n" for name in query_names))
        pairs = (
            f"{name} {map_names[row]}"
            for name, rows in zip(query_names, queries.matches, strict=True)
            for row in rows[rows >= 0]
            if map_names[row] != name
        )
        write_text(folder / "pairs.txt", "\n".join(pairs))
    return root


def name_frames(
    database: Database, queries: FrameTable | None, root: str | None
) -> tuple[str, list[str], list[str]]:
    """The root, and the paths of the map's and the queries' images below it."""
    map_files = _images(database.frames)
    query_files = [] if queries is None else _images(queries)
    files = map_files + query_files
    if root is None:
        root = posixpath.commonprefix(files).rpartition("/")[0]
    elif "://" not in root:
        root = expand_home(Path(root)).resolve().as_posix()
    prefix = root.rstrip("/") + "/"
    names = [_name(file, prefix) for file in files]
    return root or "/", names[: len(map_files)], names[len(map_files) :]


def _images(frames: FrameTable) -> list[str]:
    if not frames.filled("image").all():
        raise UserError(
            f"hloc names each frame by its image, and {frames.source} has frames without one; "
            "use tables whose `image` column is full"
        )
    files: list[str] = frames.columns["image"].to_pylist()
    return files


def _name(file: str, prefix: str) -> str:
    if not file.startswith(prefix) and "://" not in file:
        # The same folder may be reached by way of a link.
        file = (Path(file).parent.resolve() / Path(file).name).as_posix()
    if not file.startswith(prefix):
        raise UserError(f"{file} is not in {prefix}; set image_root to a folder with every image")
    name = posixpath.normpath(file.removeprefix(prefix))
    if len(name.split()) != 1 or name.startswith("#"):
        raise UserError(
            f"hloc's lists cannot hold the name {name!r}, as they split at spaces and skip lines "
            "that start with #; rename it"
        )
    return name
