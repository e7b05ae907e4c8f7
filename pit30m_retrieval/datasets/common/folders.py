"""Finding a dataset's parts in whichever folders it was unpacked to."""

import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.access import is_url

IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".tif", ".tiff", ".bmp", ".ppm", ".pgm")

_MAX_DEPTH = 4


def local_path(path: str, setting: str = "data.path") -> Path:
    if is_url(path):
        raise UserError(f"{setting}={path}: this reader takes local files; download them first")
    found = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (links keep their names)
    if not found.exists():
        raise UserError(f"{setting}={path}: there is no such file or folder")
    return found


def walk(root: Path, wanted: Callable[[Path], bool], nested: bool = False) -> Iterator[Path]:
    """The wanted folders at or a few levels below `root`; with `nested`, those within them too."""
    seen = set()

    def visit(folder: Path, depth: int) -> Iterator[Path]:
        if (real := folder.resolve()) in seen or not os.access(folder, os.R_OK | os.X_OK):
            return
        seen.add(real)
        if wanted(folder):
            yield folder
            if not nested:
                return
        if depth < _MAX_DEPTH:
            for name in _names(folder, os.DirEntry.is_dir):
                yield from visit(folder / name, depth + 1)

    return visit(root, 0) if root.is_dir() else iter(())


def find_folders(
    root: Path, wanted: Callable[[Path], bool], description: str, nested: bool = False
) -> list[Path]:
    if not (found := list(walk(root, wanted, nested))):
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
    return sorted(names, key=_natural_order)


def _natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)], name


def _is_content(name: str) -> bool:
    """Archives and copies made on macOS hold a hidden twin of each file."""
    return not name.startswith((".", "__MACOSX", "@eaDir"))
