"""The manifest: the one file that says what a database consists of."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from pit30m_retrieval.database.storage.names import (
    MANIFEST_NAME,
    is_own_file,
    is_own_folder,
    require_inside,
)
from pit30m_retrieval.errors import UserError

FORMAT_NAME = "pit30m-retrieval database"
FORMAT_VERSION = 1
STORED_DTYPES = {"float32": "<f4", "float16": "<f2"}

# Path within the database -> {"bytes": size, "sha256": hex digest}
FileRecords = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Manifest:
    """The fields of manifest.json, as in docs/reference/database-format.md."""

    dim: int
    dtype: str
    crs: str | None
    encoder: dict[str, Any] | None
    segments: list[dict[str, Any]]
    attachments: dict[str, dict[str, str]]
    files: FileRecords

    @classmethod
    def read(cls, root: Path) -> "Manifest":
        try:
            content = json.loads((root / MANIFEST_NAME).read_bytes())
        except (FileNotFoundError, NotADirectoryError) as error:
            raise UserError(
                f"there is no finished database at {root} (no {MANIFEST_NAME}); "
                "give the folder that `export` wrote, or export the map again"
            ) from error
        except OSError as error:
            raise UserError(f"cannot read {root / MANIFEST_NAME}: {error.strerror}") from error
        except (ValueError, RecursionError) as error:
            raise damaged(root, MANIFEST_NAME, "is not valid JSON") from error

        if not isinstance(content, dict) or content.get("format") != FORMAT_NAME:
            raise UserError(
                f"{root / MANIFEST_NAME} does not describe a {FORMAT_NAME}; choose another folder"
            )
        # Before the checksum, which a later version may compute in another way.
        version = content.get("version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise UserError(
                f"the database at {root} has format version {version}, and this release reads "
                f"up to version {FORMAT_VERSION}; upgrade pit30m-retrieval"
            )
        if content.pop("sha256", None) != _content_digest(content):
            raise damaged(root, MANIFEST_NAME, "does not match its checksum")
        names = [field.name for field in fields(cls)]
        if missing := [name for name in names if name not in content]:
            raise damaged(root, MANIFEST_NAME, f"has no `{missing[0]}`")
        manifest = cls(**{name: content[name] for name in names})
        try:
            manifest._check_names(root)
        except (AttributeError, KeyError, TypeError) as error:
            raise damaged(root, MANIFEST_NAME, "does not follow the format") from error
        return manifest

    def _check_names(self, root: Path) -> None:
        attached = [entry["path"] for entry in self.attachments.values()]
        _check_paths(root, MANIFEST_NAME, [*self.files, *attached, *self.listings])
        for folder in self.segment_folders:
            if not is_own_folder(folder):
                raise _outside(root, MANIFEST_NAME, folder)
        _check_records(root, MANIFEST_NAME, self.files)
        for entry in self.attachments.values():
            if (name := entry.get("listing", entry["path"])) not in self.files:
                raise damaged(root, MANIFEST_NAME, f"has no checksum for {name!r}")
        counts = [self.dim, *(entry["rows"] for entry in self.segments)]
        if self.dtype not in STORED_DTYPES or len(counts) < 2 or min(counts) < 1:
            raise damaged(root, MANIFEST_NAME, "does not follow the format")

    def to_json(self) -> str:
        content = {"format": FORMAT_NAME, "version": FORMAT_VERSION, **asdict(self)}
        return json.dumps({**content, "sha256": _content_digest(content)}, indent=2) + "\n"

    @property
    def segment_folders(self) -> list[str]:
        return [entry["folder"] for entry in self.segments]

    @property
    def listings(self) -> list[str]:
        """The files that list attached folders, which may be too large for the manifest."""
        return [entry["listing"] for entry in self.attachments.values() if "listing" in entry]

    def listed_files(self, root: Path, listing: str) -> FileRecords:
        check_stored_files(root, {listing: self.files[listing]}, checksums=True)
        try:
            records: FileRecords = json.loads((root / listing).read_bytes())
        except ValueError as error:
            raise damaged(root, listing, "is not valid JSON") from error
        _check_records(root, listing, records)
        _check_paths(root, listing, records)
        return records


def damaged(root: Path, name: str, fault: str) -> UserError:
    return UserError(
        f"the database at {root} is damaged: {name} {fault}; "
        "restore it from a copy, or export the map to a new folder"
    )


def checksum_files(root: Path, folder_or_file: Path) -> FileRecords:
    paths = sorted(folder_or_file.rglob("*")) if folder_or_file.is_dir() else [folder_or_file]
    return {
        path.relative_to(root).as_posix(): {"bytes": path.stat().st_size, "sha256": _digest(path)}
        for path in paths
        if path.is_file()
    }


def check_stored_files(root: Path, records: FileRecords, *, checksums: bool) -> None:
    require_inside(root, records)
    for name, record in records.items():
        try:
            size = (root / name).stat().st_size
            if size != record["bytes"]:
                raise damaged(root, name, f"has {size} bytes instead of {record['bytes']}")
            if checksums and _digest(root / name) != record["sha256"]:
                raise damaged(root, name, "does not match its checksum")
        except (FileNotFoundError, NotADirectoryError) as error:
            raise damaged(root, name, "is missing") from error
        except OSError as error:
            raise UserError(f"cannot read {root / name}: {error.strerror}") from error


def _check_paths(root: Path, source: str, names: Iterable[str]) -> None:
    for name in names:
        if not is_own_file(name):
            raise _outside(root, source, name)


def _check_records(root: Path, source: str, records: object) -> None:
    if not isinstance(records, dict) or not all(
        isinstance(record, dict) and record.keys() >= {"bytes", "sha256"}
        for record in records.values()
    ):
        raise damaged(root, source, "does not follow the format")


def _outside(root: Path, source: str, name: object) -> UserError:
    return damaged(root, source, f"names {name!r}, which is outside its folders")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _content_digest(content: dict[str, Any]) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()
