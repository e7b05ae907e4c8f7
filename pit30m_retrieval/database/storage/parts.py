"""Descriptors that an export has made but not yet stored: what it resumes from, and shares."""

import hashlib
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pit30m_retrieval.database.storage.inputs import narrow
from pit30m_retrieval.database.storage.manifest import Manifest
from pit30m_retrieval.database.storage.names import MANIFEST_NAME, PARTS_NAME, refuse_linked_work
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside, write_text
from pit30m_retrieval.frames.storage.npy import load_own_npz
from pit30m_retrieval.frames.table import FrameTable

Piece = tuple[np.ndarray, np.ndarray]  # a mask of readable frames, and a descriptor for each

# A part is saved after a tenth of the time so far, within these bounds, or when it is large.
_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 1.0, 60.0
_PART_BYTES = 64 * 2**20
_DIGEST_ROWS = 2**16
_PART = ("readable", "descriptors")


class Moved(NamedTuple):
    """The first rows, whose descriptors have gone on from their parts to the writer's files."""

    stop: int
    skipped: np.ndarray  # the rows among them that have no descriptor
    dim: int
    checksum: int


class Parts:
    """Files `START-STOP.npz` in a folder whose name stands for the encoder, frames and dtype."""

    def __init__(
        self, root: Path, frames: FrameTable, fingerprint: str, dtype: str, *, lenient: bool
    ) -> None:
        """`lenient` says that this job skips the frames that it cannot read."""
        refuse_linked_work(root)
        recipe = f"{fingerprint} {dtype}"
        (name,) = frames.kept(
            ("parts", recipe), lambda: np.array([digest_of(recipe, frames.columns)])
        )
        self.folder = root / PARTS_NAME / str(name)
        self.writers_folder = self.folder / "moved"
        self._moved = self.writers_folder / "rows.npz"
        self._root, self._dtype, self._lenient = root, dtype, lenient
        self._marker = self.folder / "segment.txt"

    def missing(self, rows: range) -> list[range]:
        """The stretches of these rows that no part holds."""
        listed = self._listed()  # first, as another shard may be moving them
        gaps, done = [], max(rows.start, self._moved_count())
        for span, _ in listed:
            if done < min(span.start, rows.stop):
                gaps.append(range(done, min(span.start, rows.stop)))
            done = max(done, span.stop)
        return [*gaps, range(done, rows.stop)] if done < rows.stop else gaps

    def drop_unusable(self, rows: range) -> None:
        """Delete damaged parts, and those that skipped frames at which this job would stop."""
        listed = [(path, _PART) for at, path in self._listed() if _overlap(at, rows)]
        for path, names in [*listed, (self._moved, Moved._fields)]:
            part = _load(path, names)
            if part is None or (part["skipped_by_choice"] and not self._lenient):
                path.unlink(missing_ok=True)

    def save(self, start: int, pieces: Iterable[Piece]) -> None:
        """Keep the pieces from row `start` on. An error or Ctrl-C loses none that has arrived."""
        waiting: list[Piece] = []
        began_s = saved_s = time.monotonic()
        try:
            for piece in pieces:
                waiting.append(piece)
                now_s = time.monotonic()
                wait_s = min(max((now_s - began_s) / 10, _SHORTEST_WAIT_S), _LONGEST_WAIT_S)
                if now_s - saved_s >= wait_s or piece[1].nbytes * len(waiting) >= _PART_BYTES:
                    start, waiting, saved_s = self._write(start, waiting), [], now_s
        except BaseException:
            with suppress(OSError):
                self._write(start, waiting)
            raise
        self._write(start, waiting)

    def read(self) -> Iterator[Piece]:
        """All rows in order, and each once, even if two jobs made it."""
        return (piece for _, piece in self._pieces())

    def moved(self) -> Moved | None:
        if (saved := _load(self._moved, Moved._fields)) is None:
            return None
        stop, dim, checksum = (int(saved[name]) for name in ("stop", "dim", "checksum"))
        return Moved(stop, saved["skipped"], dim, checksum)

    def move(self, take: Callable[[Piece], Moved | None]) -> None:
        """Hand over the rows that have not moved yet, and delete each part once they are safe."""
        if self.moved() is None:
            shutil.rmtree(self.writers_folder, ignore_errors=True)
        for path, piece in self._pieces():
            if moved := take(piece):
                self._save(self._moved, len(moved.skipped) > 0, **moved._asdict())
                path.unlink(missing_ok=True)

    def mark_stored_as(self, segment: str) -> None:
        """Called before the commit, so that a job killed just after it is known to be done."""
        write_text(self._marker, segment)

    def are_stored(self) -> bool:
        if not (self._marker.exists() and (self._root / MANIFEST_NAME).exists()):
            return False
        return self._marker.read_text(errors="replace") in Manifest.read(self._root).segment_folders

    def of_other_exports(self) -> list[Path]:
        return [path for path in self.folder.parent.glob("*") if path != self.folder]

    def remove_descriptors(self, *, others_too: bool) -> None:
        """The marker stays."""
        for folder in self.of_other_exports() if others_too else ():
            shutil.rmtree(folder, ignore_errors=True)
        shutil.rmtree(self.writers_folder, ignore_errors=True)
        for _, path in self._listed():
            path.unlink(missing_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.folder.parent.rmdir()

    def _write(self, start: int, pieces: list[Piece]) -> int:
        if not pieces:
            return start
        readable = np.concatenate([mask for mask, _ in pieces])
        filled = [descriptors for _, descriptors in pieces if len(descriptors)]
        descriptors = narrow(np.concatenate(filled or [np.empty((0, 0))]), self._dtype)
        stop = start + len(readable)
        path = self.folder / f"{start}-{stop}.npz"
        self._save(path, not readable.all(), readable=readable, descriptors=descriptors)
        return stop

    def _save(self, path: Path, has_skipped: bool, **arrays: Any) -> None:
        with write_aside(path) as aside, aside.open("wb") as file:
            np.savez(file, skipped_by_choice=self._lenient and has_skipped, **arrays)

    def _moved_count(self) -> int:
        return moved.stop if (moved := self.moved()) else 0

    def _pieces(self) -> Iterator[tuple[Path, Piece]]:
        done = self._moved_count()
        for span, path in self._listed():
            if not span.start <= done < span.stop:
                continue
            if (part := _load(path, _PART)) is None:
                path.unlink(missing_ok=True)
                raise UserError(f"{path} was damaged; run the same command again to make it anew")
            readable, descriptors = part["readable"], part["descriptors"]
            known = done - span.start
            yield path, (readable[known:], descriptors[readable[:known].sum() :])
            done = span.stop

    def _listed(self) -> list[tuple[range, Path]]:
        names = (
            (re.fullmatch(r"(\d+)-(\d+)", path.stem), path) for path in self.folder.glob("*.npz")
        )
        spans = sorted((int(name[1]), int(name[2]), path) for name, path in names if name)
        return [(range(start, stop), path) for start, stop, path in spans]


def _overlap(one: range, other: range) -> bool:
    return one.start < other.stop and other.start < one.stop


def _load(path: Path, names: tuple[str, ...]) -> dict[str, np.ndarray] | None:
    """None if the file is missing, or fails the checksums that a .npz carries."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    try:
        part = load_own_npz(content)
        # `view` fails on an entry that damage has emptied, which NumPy hands over as bytes.
        return {name: part[name].view() for name in (*names, "skipped_by_choice")}
    except Exception:  # damaged bytes surface as almost any error type
        return None


def digest_of(recipe: str, columns: pa.Table) -> str:
    """By way of CSV, as Arrow's own bytes depend on how a table was cut and joined."""
    plain = (
        pa.types.is_floating,
        pa.types.is_integer,
        pa.types.is_string,
        pa.types.is_large_string,
    )
    names = [field.name for field in columns.schema if any(test(field.type) for test in plain)]
    digest = hashlib.sha256(recipe.encode())
    for start in range(0, columns.num_rows, _DIGEST_ROWS):
        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(columns.slice(start, _DIGEST_ROWS).select(sorted(names)), text)
        digest.update(text.getvalue())
    return digest.hexdigest()[:24]
