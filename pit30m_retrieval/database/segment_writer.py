"""Writing descriptors as one segment of a new map, or of the map that they join."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval.database.appending import check_write_mode, fit_to_map
from pit30m_retrieval.database.attachments import check_attachment_name, with_attachments
from pit30m_retrieval.database.search.index_building import AUTO, add_index, check_index, code_bytes
from pit30m_retrieval.database.storage import segment
from pit30m_retrieval.database.storage.descriptor_file import DescriptorFile
from pit30m_retrieval.database.storage.inputs import as_matrix, narrow, non_finite_rows
from pit30m_retrieval.database.storage.manifest import (
    STORED_DTYPES,
    Manifest,
    checksum_files,
)
from pit30m_retrieval.database.storage.parts import Moved, Parts, Piece
from pit30m_retrieval.database.storage.segment_checks import write_checksums
from pit30m_retrieval.database.storage.stored_map import StoredMap
from pit30m_retrieval.database.storage.transaction import (
    Transaction,
    explain_write_errors,
    require_room,
)
from pit30m_retrieval.errors import UserError, check_choice
from pit30m_retrieval.frames.table import SENSORS, FrameTable
from pit30m_retrieval.settings import expand_home

_NAMED_FRAMES = 3
_BATCH_VALUES = 2**24

_Map = TypeVar("_Map", bound=StoredMap)


class SegmentWriter:
    """The work behind `DatabaseWriter` and `Database.from_arrays`, which knows no `Database`."""

    def __init__(
        self,
        path: str | Path,
        frames: FrameTable,
        *,
        encoder: dict[str, Any] | None,
        dtype: str = "float32",
        overwrite: bool = False,
        append: bool = False,
        index: str = AUTO,
    ) -> None:
        check_choice("dtype", dtype, STORED_DTYPES)
        self.path = expand_home(Path(path)).absolute()
        self.rows_done = 0  # frames that were added or skipped
        self._frames = frames
        self._encoder = _as_encoder_record(encoder)
        self._dtype = dtype
        self._index = index
        self._check_positions()
        self._order = frames.kept("spatial order", lambda: segment.spatial_order(frames.xy))
        self._kept = np.zeros(len(frames), dtype=bool)
        self._descriptors: DescriptorFile | None = None
        check_write_mode(append=append, overwrite=overwrite)
        self._base = StoredMap.open(self.path) if append else None
        with explain_write_errors(self.path):
            self._transaction = Transaction(self.path, overwrite=overwrite or append)
        self._closed = False
        try:
            if self._base is not None:
                self._base = StoredMap.open(self.path)  # as it is under the lock
                self._frames = fit_to_map(self._base, frames, self._encoder)
                self._dtype = self._base.dtype
            with explain_write_errors(self.path):
                self._segment = self._transaction.new_folder("segment")
                self._attachments = self._transaction.new_folder("attachments")
            self._sorting = self._transaction.staging / "sorting"
        except BaseException:
            self.close()
            raise

    @property
    def segment_name(self) -> str:
        """The folder that the manifest names once these frames are in the map."""
        return self._segment.name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def add(self, descriptors: ArrayLike, skip: ArrayLike | None = None) -> None:
        """Store the descriptors of the next frames.

        Frames where the mask `skip` is true have no descriptor and are left out of the database,
        whose rows are numbered without them.
        """
        self._require_open()
        descriptors = as_matrix(descriptors, "descriptors", "(N, D)")
        skip = np.zeros(len(descriptors), dtype=bool) if skip is None else np.asarray(skip)
        if skip.ndim != 1 or skip.dtype != bool or (~skip).sum() != len(descriptors):
            raise UserError(
                f"skip must be a boolean mask that is false for {len(descriptors)} frames, "
                f"not {skip.dtype} of shape {skip.shape}"
            )
        if not skip.all():
            self._check_shape(len(skip), descriptors.shape[1])
            self._store(self.rows_done + np.flatnonzero(~skip), descriptors)
        self.rows_done += len(skip)

    def add_array(self, descriptors: np.ndarray, rows: np.ndarray | None = None) -> None:
        """Add these rows of an array, or all, in batches: it may be a memory map beyond RAM."""
        count, dim = len(descriptors if rows is None else rows), descriptors.shape[1]
        codes = code_bytes(count, dim, self._dtype, count)
        require_room(self.path, count * dim * np.dtype(self._dtype).itemsize + codes)
        batch_size = max(1, _BATCH_VALUES // max(1, dim))
        for start in range(0, count, batch_size):
            batch = slice(start, start + batch_size)
            self.add(descriptors[batch if rows is None else rows[batch]])

    def add_parts(self, parts: Parts) -> None:
        """Add all frames by moving their descriptors. A later writer goes on where this stops."""

        def take(piece: Piece) -> Moved | None:
            self.add(piece[1], skip=~piece[0])
            if (file := self._descriptors) is None:
                return None
            skipped = np.flatnonzero(~self._kept[: self.rows_done])
            return Moved(self.rows_done, skipped, file.dim, file.sync())

        self._sorting = parts.writers_folder
        if moved := parts.moved():
            self.rows_done = moved.stop
            self._kept[: moved.stop] = True
            self._kept[moved.skipped] = False
            self._file(moved.dim).resume(self._kept[: moved.stop], moved.checksum)
        parts.move(take)

    def attach(self, name: str) -> Path:
        """Where to put a file or a folder, before `finish`, to make it part of the database."""
        self._require_open()
        check_attachment_name(name)
        return self._attachments / name

    def finish_as(self, kind: type[_Map]) -> _Map:
        """Commit, and open the map before another writer can replace it."""
        self._require_open()
        if self.rows_done < len(self._frames):
            missing = np.arange(self.rows_done, len(self._frames))
            raise UserError(
                f"{len(missing)} of the {len(self._frames)} frames of {self._frames.source} have "
                f"no descriptor: {self._name(missing)}; add or skip every frame"
            )
        if self._descriptors is None:
            raise UserError(
                f"every frame of {self._frames.source} was skipped, so the map is empty; "
                "check that its files can be read"
            )
        try:
            with explain_write_errors(self.path):
                self._write_segment(self._descriptors)
                manifest = self._manifest(self._descriptors.dim)
                self._transaction.commit(manifest)
            return kind(self.path, manifest)
        finally:
            self.close()

    def close(self) -> None:
        """Let other writers in, and discard the work unless it was finished."""
        if not self._closed:
            self._closed = True
            self._transaction.close()

    def _require_open(self) -> None:
        if self._closed:
            raise UserError(f"the writer for {self.path} is closed; start a new one")

    def _check_positions(self) -> None:
        if not len(self._frames):
            raise UserError(f"the map from {self._frames.source} is empty; give at least one frame")
        if len(bad := non_finite_rows(self._frames.xy)):
            raise UserError(
                f"no finite position for {self._name(bad)} of {self._frames.source}; "
                "every map frame needs x and y"
            )

    def _check_shape(self, count: int, dim: int) -> None:
        if self.rows_done + count > len(self._frames):
            raise UserError(
                f"{self.rows_done + count} descriptors are too many for the {len(self._frames)} "
                f"frames of {self._frames.source}; give one for each"
            )
        if self._base is not None and dim != self._base.dim:
            raise UserError(
                f"the descriptors have {dim} dimensions, and the map at {self.path} has "
                f"{self._base.dim}; use one encoder for the whole map"
            )
        if self._descriptors is not None and dim != self._descriptors.dim:
            raise UserError(
                f"the descriptors from row {self.rows_done} on have {dim} dimensions, and earlier "
                f"ones have {self._descriptors.dim}; use one encoder for the whole map"
            )
        if dim == 0:
            raise UserError("the descriptors have no dimensions; give an array of shape (N, D)")
        if self._descriptors is None:
            check_index(self._index, dim, len(self._frames))

    def _store(self, rows: np.ndarray, descriptors: np.ndarray) -> None:
        stored = narrow(descriptors, STORED_DTYPES[self._dtype])
        if len(bad := non_finite_rows(stored)):
            if np.isfinite(descriptors[bad[0]]).all():
                fault = f"too large for {self._dtype}; scale the descriptors down"
            else:
                fault = "NaN or infinite; check the encoder and its input"
            raise UserError(f"the descriptor of {self._name(rows[bad[:1]])} is {fault}")
        with explain_write_errors(self.path):
            self._file(stored.shape[1]).write(rows, stored)
        self._kept[rows] = True

    def _file(self, dim: int) -> DescriptorFile:
        if self._descriptors is None:
            dtype = np.dtype(STORED_DTYPES[self._dtype])
            self._descriptors = DescriptorFile(self._sorting, self._order, dim, dtype)
        return self._descriptors

    def _write_segment(self, descriptors: DescriptorFile) -> None:
        descriptors.finish(self._kept, self._segment / segment.DESCRIPTORS_NAME)
        order = self._order[self._kept[self._order]]
        rows = np.cumsum(self._kept)[order]
        rows -= 1
        segment.write_positions(self._segment, self._frames.xy[order], rows)
        segment.write_frames(self._segment, self._frames.columns, self._kept)
        write_checksums(self._segment)

    def _manifest(self, dim: int) -> Manifest:
        """Index the staged segment, and add it and the attachments to the map's manifest."""
        staging, rows = self._transaction.staging, int(self._kept.sum())
        manifest = Manifest(dim, self._dtype, self._frames.crs, self._encoder, [], {}, {})
        if self._base is not None:
            manifest = self._base.manifest
        entry: dict[str, Any] = {"folder": self._segment.name, "rows": rows}
        staged = segment.Segment(staging, manifest, entry, first_row=0)
        entry |= add_index(staged, self._segment, self._index, rows + len(self._base or ()))
        files = manifest.files | checksum_files(staging, self._segment)
        manifest = replace(manifest, segments=[*manifest.segments, entry], files=files)
        return with_attachments(manifest, self._attachments)

    def _name(self, rows: np.ndarray) -> str:
        """The first of these frames, with their files where they have any."""
        names = []
        for row in rows[:_NAMED_FRAMES]:
            cells = self._frames.row(int(row))
            file = next((cells[sensor] for sensor in SENSORS if cells.get(sensor)), None)
            names.append(f"row {row} ({file})" if file else f"row {row}")
        others = len(rows) - len(names)
        return ", ".join(names) + (f" and {others} more" if others else "")


def _as_encoder_record(encoder: dict[str, Any] | None) -> dict[str, Any] | None:
    """The record as it will read back, checked now and not after hours of encoding."""
    if encoder is None:
        return None
    if not isinstance(encoder, dict) or not isinstance(encoder.get("fingerprint"), str):
        raise UserError("encoder must be None, or a dict with a `fingerprint` string")
    try:
        record: dict[str, Any] = json.loads(json.dumps(encoder, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise UserError(f"the encoder record must be plain JSON: {error}") from error
    return record
