"""A map may come from anyone, so no name in it, and no link, may lead outside it."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from pit30m_retrieval.errors import UserError

MANIFEST_NAME = "manifest.json"
LOCK_NAME = ".database.lock"
STAGING_NAME = ".database.partial"
JOURNAL_NAME = "journal.json"
PARTS_NAME = ".database.parts"

_OWN_FOLDER = re.compile(r"(segment|attachments)-[\w.-]+")


def is_own_folder(name: object) -> bool:
    return isinstance(name, str) and bool(_OWN_FOLDER.fullmatch(name))


def is_own_file(name: object) -> bool:
    """Whether this plainly names something in one of the folders that a map consists of."""
    if not isinstance(name, str) or re.search("[\0\ud800-\udc7f\udd00-\udfff]", name):
        return False  # no file system has such names
    parts = Path(name).parts
    return (
        "/".join(parts) == name and len(parts) > 1 and is_own_folder(parts[0]) and ".." not in parts
    )


def is_behind_link(root: Path, name: str) -> bool:
    """Without pathlib, which would double the time to open a map of many segments."""
    while name := os.path.dirname(name):  # noqa: PTH120
        if os.path.islink(f"{root}/{name}"):  # noqa: PTH114
            return True
    return False


def require_inside(root: Path, names: Iterable[str]) -> None:
    """Links may lead to where the manifest really is, as in a copy that consists of links."""
    for name in names:
        if not (os.path.islink(f"{root}/{name}") or is_behind_link(root, name)):  # noqa: PTH114
            continue
        homes = (_real(root), _real(root / MANIFEST_NAME).parent)
        if not any(map(_real(root / name).is_relative_to, homes)):
            raise UserError(
                f"{root / name} is a link, or behind one, that leads outside the map; "
                "if you trust it, copy the map with its links followed (cp -rL)"
            )


def refuse_linked_work(root: Path) -> None:
    """Writers fill and empty these, and never make a link among them."""
    work = [root / LOCK_NAME, root / STAGING_NAME, root / STAGING_NAME / JOURNAL_NAME]
    work.append(root / PARTS_NAME)
    if not any(path.is_symlink() for path in work):
        for parent, folders, files in os.walk(root / PARTS_NAME):
            work += [Path(parent, name) for name in folders + files]
    for path in work:
        if path.is_symlink():
            raise UserError(f"{path} is a link, which could lead outside the map; remove it")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # unlike `resolve`, this bears a loop of links
