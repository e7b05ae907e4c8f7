"""Changing a database folder completely or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pit30m_retrieval.database.storage.manifest import Manifest
from pit30m_retrieval.database.storage.names import (
    JOURNAL_NAME,
    LOCK_NAME,
    MANIFEST_NAME,
    PARTS_NAME,
    STAGING_NAME,
    is_behind_link,
    is_own_file,
    refuse_linked_work,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_json


class Transaction:
    """Holds the folder's lock, and a staging folder that `commit` turns into the database."""

    def __init__(self, root: Path, *, overwrite: bool) -> None:
        self.root = root
        self.staging = root / STAGING_NAME
        self._journal = self.staging / JOURNAL_NAME
        # Checked before the lock too, so that a refusal leaves no lock file in a user's folder.
        check_destination(root, overwrite)
        root.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(root / LOCK_NAME, thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except Timeout as error:
            raise UserError(
                f"another writer is at work in {root}; wait for it, or choose another folder"
            ) from error
        try:
            self._sweep()
            check_destination(root, overwrite)
            self.staging.mkdir()
        except BaseException:
            self._lock.release()
            raise

    def new_folder(self, kind: str) -> Path:
        """A staged folder. Its fresh name lets it lie beside the old map until the commit."""
        folder = self.staging / f"{kind}-{uuid.uuid4().hex[:12]}"
        folder.mkdir()
        return folder

    def current_version_of(self, opened: Manifest) -> Manifest:
        """The manifest as it is now, provided that the map has only grown since it was opened."""
        current = Manifest.read(self.root)
        if current.segment_folders[: len(opened.segments)] != opened.segment_folders:
            raise UserError(
                f"the map at {self.root} was replaced after it was opened; run this again"
            )
        return current

    def commit(self, manifest: Manifest) -> None:
        """Move the staged folders in, then the manifest, whose rename switches the maps."""
        new_files = _files_of(manifest, self.staging)
        (self.staging / MANIFEST_NAME).write_text(manifest.to_json(), encoding="utf-8")
        # Whichever map is not the current one after a crash, the next writer can remove it.
        write_json(self._journal, sorted(new_files | self._current_files()))
        for path in [*self.staging.rglob("*"), self.staging]:
            _flush(path)
        for folder in sorted(_top_folders(new_files)):
            if (self.staging / folder).exists():  # else the old map has it already
                (self.staging / folder).replace(self.root / folder)
        _flush(self.root)
        (self.staging / MANIFEST_NAME).replace(self.root / MANIFEST_NAME)
        _flush(self.root)

    def commit_removal(self) -> None:
        write_json(self._journal, sorted(self._current_files()))
        (self.root / MANIFEST_NAME).unlink()

    def close(self) -> None:
        """Remove the old map if there was a commit, else the new one."""
        try:
            # What cannot be removed now is left for the next writer.
            with suppress(OSError):
                self._sweep()
        finally:
            self._lock.release()

    def _current_files(self) -> set[str]:
        if not (self.root / MANIFEST_NAME).exists():
            return set()
        return _files_of(Manifest.read(self.root), self.root)

    def _sweep(self) -> None:
        """Delete by name, never by folder, so that files which users put among ours survive."""
        if journaled := _journaled_files(self.root):
            current = self._current_files()
            for name in journaled - current:
                if not is_behind_link(self.root, name):
                    (self.root / name).unlink(missing_ok=True)
            for folder in _top_folders(journaled) - _top_folders(current):
                if (self.root / folder).is_symlink():
                    continue
                for parent, _, _ in os.walk(self.root / folder, topdown=False):
                    with suppress(OSError):
                        Path(parent).rmdir()
        if self.staging.exists():
            shutil.rmtree(self.staging)


def remove_map(root: Path) -> None:
    """Delete a map's own files, and its folder if nothing else is in it."""
    with explain_write_errors(root), closing(Transaction(root, overwrite=True)) as transaction:
        transaction.commit_removal()
    with suppress(OSError):
        (root / LOCK_NAME).unlink()
        root.rmdir()


def check_destination(root: Path, overwrite: bool) -> None:
    if not root.exists():
        return
    if not root.is_dir():
        raise UserError(f"{root} is a file, and a database is a folder; choose another")
    refuse_linked_work(root)
    names = {path.name for path in root.iterdir()} - {LOCK_NAME, STAGING_NAME, PARTS_NAME}
    if MANIFEST_NAME in names:
        # A manifest that we cannot read may not be ours, and is never replaced.
        Manifest.read(root)
        if not overwrite:
            raise UserError(
                f"there is already a database at {root}; "
                "choose another folder, or set overwrite to replace it or append to add to it"
            )
    elif not overwrite and (others := names - _top_folders(_journaled_files(root))):
        raise UserError(
            f"{root} holds other files, such as {min(others)}; choose an empty folder, "
            "or set overwrite to write the database beside them"
        )


def require_room(root: Path, needed_bytes: int) -> None:
    """Refuse now what would fill the disk hours later. A quota does not show here."""
    usage = shutil.disk_usage(next(path for path in (root, *root.parents) if path.exists()))
    if usage.total and usage.free < needed_bytes:  # some network file systems report nothing
        raise UserError(
            f"the map at {root} needs {needed_bytes / 1e9:.3g} GB more, and its disk has "
            f"{usage.free / 1e9:.3g} GB free; make room, choose another folder, or make the "
            "map smaller (dtype=float16; or dim=, if it has an encoder)"
        )


def _journaled_files(root: Path) -> set[str]:
    """What a damaged or forged journal names besides a map's own files is left alone."""
    try:
        return set(
            filter(is_own_file, json.loads((root / STAGING_NAME / JOURNAL_NAME).read_bytes()))
        )
    except (FileNotFoundError, ValueError, TypeError):
        return set()


@contextmanager
def explain_write_errors(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"cannot write the database at {root}: {error.strerror or error}; "
            "check the free space and the permissions there"
        ) from error


def _files_of(manifest: Manifest, root: Path) -> set[str]:
    names = set(manifest.files)
    for listing in manifest.listings:
        # A damaged map can still be replaced; files that it no longer accounts for stay.
        with suppress(UserError):
            names.update(manifest.listed_files(root, listing))
    return names


def _top_folders(names: set[str]) -> set[str]:
    return {name.partition("/")[0] for name in names}


def _flush(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    if os.name != "posix":
        return
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
