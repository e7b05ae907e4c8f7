"""Finding a dataset's parts in whichever folders it was unpacked to."""

import logging
import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.access import is_url

log = logging.getLogger(__name__)

HEIC_SUFFIXES = (".heic", ".heif", ".hif")
IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".png", ".webp", ".tif", ".tiff", ".bmp", ".ppm", ".pgm"),
    *HEIC_SUFFIXES,
)
VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mts")
FOLDER_LABELS = {
    "role": {
        **dict.fromkeys(["map", "database", "gallery", "reference"], "map"),
        **dict.fromkeys(["query", "queries"], "query"),
    },
    "split": {"train": "train", "val": "val", "validation": "val", "test": "test"},
}

_MAX_DEPTH = 4


def local_path(path: str, setting: str = "data.path") -> Path:
    if is_url(path):
        raise UserError(f"{setting}={path}: this reader takes local files; download them first")
    found = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (links keep their names)
    if not found.exists():
        raise UserError(f"{setting}={path}: there is no such file or folder")
    return found


def folder_label(name: str, column: str) -> str | None:
    """The `role` or `split` that a path such as `test/queries_night` gives its frames."""
    meanings = FOLDER_LABELS[column]
    words = (part.split("_")[0].split(".")[0] for part in name.lower().split("/"))
    return next((meanings[word] for word in words if word in meanings), None)


def walk(
    root: Path,
    wanted: Callable[[Path], bool],
    nested: bool = False,
    warn: Callable[[str], None] | None = None,
) -> Iterator[Path]:
    """The wanted folders at or a few levels below `root`; with `nested`, those within them too.

    A folder that links lead to is found once, and once more for each other split or role.
    """
    seen = set()

    def visit(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
        real, name = folder.resolve(), folder.relative_to(root).as_posix()
        key = (real, folder_label(name, "split"), folder_label(name, "role"))
        if key in seen or real in above:
            return
        seen.update([key, (real, None, None)])
        if not os.access(folder, os.R_OK | os.X_OK):
            if warn:
                warn(f"{folder} may not be read, and is left out")
            return
        if found := wanted(folder):
            if len(above) <= _MAX_DEPTH:
                yield folder
            elif warn:
                warn(f"{folder} lies over {_MAX_DEPTH} folders below data.path, and is left out")
        if len(above) < _MAX_DEPTH + bool(warn) and (nested or not found):
            for inner in _names(folder, os.DirEntry.is_dir):
                yield from visit(folder / inner, (*above, real))

    return visit(root, ()) if root.is_dir() else iter(())


def find_folders(
    root: Path, wanted: Callable[[Path], bool], description: str, nested: bool = False
) -> list[Path]:
    problems: list[str] = []
    found = list(walk(root, wanted, nested, problems.append))
    if problems:
        log.warning(problems[0] + f", as are {len(problems) - 1:,} others" * (len(problems) > 1))
    if not found:
        raise UserError(f"{root} holds no {description}; check data.path and data=")
    return found


def find_near(folder: Path, *patterns: str) -> Path | None:
    """A file in or up to two levels above `folder`, or in a folder beside one of those."""
    for base in (folder, *folder.parents[:2]):
        for pattern in (*patterns, *(f"*/{pattern}" for pattern in patterns)):
            if found := sorted(path for path in base.glob(pattern) if _is_content(path.name)):
                return found[0]
    return None


def list_files(folder: Path, suffixes: Collection[str]) -> list[str]:
    """Names in the order of their numbers: `9.pcd` comes before `10.pcd`."""
    if not folder.is_dir():
        return []
    endings = tuple(suffixes)
    return _names(folder, lambda entry: entry.name.lower().endswith(endings))


def holds_files(folder: Path, suffixes: Collection[str]) -> bool:
    endings = tuple(suffixes)
    with os.scandir(folder) as entries:
        return any(e.name.lower().endswith(endings) and _is_content(e.name) for e in entries)


def paths_in(folder: Path, names: Collection[str]) -> list[str]:
    prefix = folder.as_posix()
    return [f"{prefix}/{name}" for name in names]


def trip_name(folder: Path, root: Path) -> str:
    return folder.relative_to(root).as_posix() if root in folder.parents else folder.name


def _names(folder: Path, wanted: Callable[[os.DirEntry[str]], bool]) -> list[str]:
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if _is_content(entry.name) and wanted(entry)]
    return sorted(names, key=natural_order)


def natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], name


def _is_content(name: str) -> bool:
    """Archives and copies made on macOS hold a hidden twin of each file."""
    return not name.startswith((".", "__MACOSX", "@eaDir"))
