"""Files that travel with a database, such as its encoder."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from pit30m_retrieval.database.storage.manifest import FileRecords, Manifest, checksum_files
from pit30m_retrieval.database.storage.stored_map import StoredMap
from pit30m_retrieval.database.storage.transaction import Transaction, explain_write_errors
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_json


@contextmanager
def add_attachment(database: StoredMap, name: str) -> Iterator[Path]:
    """Yield where to write a file, which joins the database if the block succeeds.

    It replaces an attachment of the same name. Open the database again to see it.
    """
    check_attachment_name(name)
    with (
        explain_write_errors(database.path),
        closing(Transaction(database.path, overwrite=True)) as transaction,
    ):
        current = transaction.current_version_of(database.manifest)
        folder = transaction.new_folder("attachments")
        yield folder / name
        if not (folder / name).exists():
            raise UserError(f"nothing was written for the attachment {name} of {database.path}")
        transaction.commit(with_attachments(current, folder))


def check_attachment_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise UserError(f"an attachment needs a plain name such as encoder.ckpt, not {name!r}")


def with_attachments(manifest: Manifest, folder: Path) -> Manifest:
    """The manifest with all that lies in a staged folder attached under its name."""
    staging = folder.parent
    attachments = dict(manifest.attachments)
    files: FileRecords = dict(manifest.files)
    for path in sorted(folder.glob("*")):
        for replaced in attachments.get(path.name, {}).values():
            files.pop(replaced, None)
        entry = {"path": path.relative_to(staging).as_posix()}
        records = checksum_files(staging, path)
        if path.is_dir():
            listing = path.with_name(f"{path.name}+files.json")  # no attachment has this name
            write_json(listing, records)
            entry["listing"] = listing.relative_to(staging).as_posix()
            records = checksum_files(staging, listing)
        attachments[path.name] = entry
        files |= records
    return replace(manifest, attachments=attachments, files=files)
