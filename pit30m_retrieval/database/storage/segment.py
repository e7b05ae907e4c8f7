"""A segment: an immutable folder with the descriptors, positions and frames of some rows."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pit30m_retrieval.database.storage.manifest import STORED_DTYPES, Manifest, damaged
from pit30m_retrieval.database.storage.names import require_inside
from pit30m_retrieval.database.storage.segment_checks import CHECKSUMS_NAME, SegmentChecks
from pit30m_retrieval.database.storage.stored_index import INDEX_FILES, SegmentIndex, code_length
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.npy import map_npy

DESCRIPTORS_NAME = "descriptors.npy"
SEARCHED_FILES = (DESCRIPTORS_NAME, "xy.npy", "rows.npy", "strip_y.npy", "strip_starts.npy")
CODE_FILES = ("code_centre.npy", "code_values.npy", "code_terms.npy")
Codes = tuple[np.ndarray, np.ndarray, np.ndarray]  # in the order of those files

# Neither number is part of the format: readers find both in the files.
_STRIP_HEIGHT_M = 8.0
_FRAMES_PER_BATCH = 16_384


def spatial_order(xy: np.ndarray) -> np.ndarray:
    """Rows sorted into strips of y, and by x within each, so a disc meets one run a strip."""
    return np.lexsort((xy[:, 0], _strip_of(xy[:, 1])))


def write_positions(folder: Path, xy: np.ndarray, rows: np.ndarray) -> None:
    """Store positions that are in spatial order, with the input row of each."""
    strip = _strip_of(xy[:, 1])
    starts = np.flatnonzero(np.r_[True, strip[1:] != strip[:-1]])
    y_range = [extreme.reduceat(xy[:, 1], starts) for extreme in (np.minimum, np.maximum)]
    np.save(folder / "xy.npy", np.ascontiguousarray(xy, "<f8"))
    np.save(folder / "rows.npy", np.ascontiguousarray(rows, "<i8"))
    np.save(folder / "strip_starts.npy", np.r_[starts, len(xy)].astype("<i8"))
    np.save(folder / "strip_y.npy", np.column_stack(y_range).astype("<f8"))


def write_frames(folder: Path, columns: pa.Table, kept: np.ndarray) -> None:
    """Store the kept rows uncompressed in equal batches, so that one is read without the rest."""
    columns = columns.unify_dictionaries()  # an Arrow file holds one dictionary a column
    with pa.ipc.new_file(str(folder / "frames.arrow"), columns.schema) as file:
        for start, stop in pairwise([*np.flatnonzero(kept)[::_FRAMES_PER_BATCH], len(kept)]):
            batch = columns.slice(start, stop - start).filter(kept[start:stop])
            file.write_table(batch.combine_chunks())


def _strip_of(y: np.ndarray) -> np.ndarray:
    return np.floor(y / _STRIP_HEIGHT_M)


class Segment:
    """An open segment. All files are mapped at once, so it outlives their replacement."""

    def __init__(
        self, root: Path, manifest: Manifest, entry: dict[str, Any], first_row: int
    ) -> None:
        self._root, self._folder = root, entry["folder"]
        # The manifest's own list of files, which is checked on opening, could leave these out.
        names = (*SEARCHED_FILES, "frames.arrow", *INDEX_FILES.values())
        needed = {f"{self._folder}/{name}" for name in names}
        require_inside(root, needed - manifest.files.keys())
        self.first_row = first_row
        self.count: int = entry["rows"]
        stored_dtype = STORED_DTYPES[manifest.dtype]
        self.descriptors = self._map(DESCRIPTORS_NAME, stored_dtype, (self.count, manifest.dim))
        self.xy = self._map("xy.npy", "<f8", (self.count, 2))
        self.rows = self._map("rows.npy", "<i8", (self.count,))
        self.strip_y = self._map("strip_y.npy", "<f8", (None, 2))
        self.strip_starts = self._map("strip_starts.npy", "<i8", (len(self.strip_y) + 1,))
        # The kernel follows these without bounds checks.
        starts = self.strip_starts
        if starts[0] != 0 or starts[-1] != self.count or (starts[1:] <= starts[:-1]).any():
            raise self._damaged("strip_starts.npy", "does not divide the rows into strips")
        try:
            frames = pa.memory_map(str(root / self._folder / "frames.arrow")).read_buffer()
            self._frames = pa.ipc.open_file(frames)
        except (OSError, pa.ArrowException) as error:
            raise self._damaged("frames.arrow", "cannot be read as an Arrow file") from error
        is_indexed = any(map(entry.get, INDEX_FILES))
        self.index = SegmentIndex(root, manifest, entry) if is_indexed else None
        has_crcs = f"{self._folder}/{CHECKSUMS_NAME}" in manifest.files
        crcs = self._map(CHECKSUMS_NAME, "<u4", (None,)) if has_crcs else None
        arrays = (self.descriptors, self.xy, self.rows, self.strip_y, self.strip_starts)
        named = dict(zip(SEARCHED_FILES, arrays, strict=True))
        self.codes: Codes | None = None
        if all(f"{self._folder}/{name}" in manifest.files for name in CODE_FILES):
            self.codes = (
                self._map(CODE_FILES[0], "<f4", (manifest.dim,)),
                self._map(CODE_FILES[1], "|i1", (self.count, code_length(manifest.dim))),
                self._map(CODE_FILES[2], "<f4", (self.count, 3)),
            )
            named |= zip(CODE_FILES, self.codes, strict=True)
        self.check = SegmentChecks(root, self._folder, manifest.files, named, frames, crcs)
        self.check.whole(CODE_FILES[0])  # every code depends on it
        self._sound_batches: set[int] = set()

    def check_strips(self, y: np.ndarray, radius_m: float) -> None:
        """The positions among which a search around these northings looks."""
        self.check.whole("strip_y.npy", "strip_starts.npy")
        if not self.check.is_due("xy.npy"):
            return
        first = self.strip_y[:, 1].searchsorted(y - radius_m)
        end = self.strip_y[:, 0].searchsorted(y + radius_m, "right")
        self.check.rows("xy.npy", self.strip_starts[first], self.strip_starts[end] - 1)

    def check_hits(self, places: np.ndarray) -> None:
        """Those of these places in the whole map that lie in this segment."""
        for name in (DESCRIPTORS_NAME, "rows.npy"):
            self.check.rows(name, places, places, self.first_row)

    def frames(self) -> pa.Table:
        self.check.whole("frames.arrow")
        batches = [self._batch(number) for number in range(self._frames.num_record_batches)]
        return pa.Table.from_batches(batches)

    @cached_property
    def no_frames(self) -> pa.Table:
        return self._frames.schema.empty_table()

    def frames_at(self, rows: np.ndarray) -> Iterator[pa.Table]:
        """The frames at these ascending rows of the segment, in pieces."""
        if not len(rows):
            return
        batches, within = np.divmod(rows, self._batch(0).num_rows)
        numbers, starts = np.unique(batches, return_index=True)
        for number, wanted in zip(numbers, np.split(within, starts[1:]), strict=True):
            yield pa.Table.from_batches([self._batch(int(number)).take(wanted)])

    def _batch(self, number: int) -> pa.RecordBatch:
        try:
            batch = self._frames.get_batch(number)
            if number not in self._sound_batches:
                # Arrow trusts string offsets, so a damaged one would crash the process.
                batch.validate(full=True)
                self.check.batch(batch, number, self._frames.num_record_batches)
                self._sound_batches.add(number)
        except UserError:
            raise
        except (OSError, ValueError, pa.ArrowException) as error:
            raise self._damaged("frames.arrow", f"has an unreadable batch {number}") from error
        return batch

    def _map(self, name: str, dtype: str, shape: tuple[int | None, ...]) -> np.ndarray:
        """Map an array of a known type and shape, in which None stands for any length."""
        try:
            array = map_npy(self._root / self._folder / name)
        except OSError as error:
            raise self._damaged(name, f"cannot be read ({error.strerror})") from error
        except Exception as error:  # NumPy's header parser lets several kinds escape
            raise self._damaged(name, "is not a NumPy array") from error
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype != dtype or not array.flags.c_contiguous:
            raise self._damaged(name, f"holds {array.dtype} {array.shape}, unlike the manifest")
        return array

    def _damaged(self, name: str, fault: str) -> Exception:
        return damaged(self._root, f"{self._folder}/{name}", fault)
