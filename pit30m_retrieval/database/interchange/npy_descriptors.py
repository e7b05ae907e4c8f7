"""Descriptors that users made themselves, in a .npy file beside a frame table."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.finishing import JUST_STORE, Finishing
from pit30m_retrieval.database.search.index_building import AUTO
from pit30m_retrieval.database.storage.inputs import as_matrix, narrow, non_finite_rows
from pit30m_retrieval.database.storage.parts import Parts
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import map_frames, query_frames
from pit30m_retrieval.frames.storage.npy import map_npy
from pit30m_retrieval.frames.table import FrameTable

_ROW_COLUMN = "\0row"  # no table has this name


def import_map(
    file: Path,
    table: FrameTable,
    path: Path,
    split: str | None = None,
    *,
    dtype: str = "float32",
    overwrite: bool = False,
    append: bool = False,
    index: str = AUTO,
    finishing: Finishing = JUST_STORE,
) -> Database:
    """Store the table's map frames. The file has a row for each of them, or for each table row."""
    frames, descriptors, rows = _select(file, table, map_frames, split, "map frames")
    recipe = f"{descriptors.shape} values of {file.stat().st_mtime_ns}"
    parts = Parts(path, frames, recipe, dtype, lenient=False)
    if parts.are_stored():
        return finishing.resume(Database.open(path), parts)
    with DatabaseWriter(
        path, frames, encoder=None, dtype=dtype, overwrite=overwrite, append=append, index=index
    ) as writer:
        writer.add_array(descriptors, rows)
        return finishing.store(writer, parts, append=append)


def read_queries(
    file: Path, table: FrameTable, database: Database, split: str | None = None
) -> tuple[FrameTable, np.ndarray]:
    """The table's queries and their (Q, D) float32 descriptors, checked against the database.

    The file has a row for each query, or for each row of the table.
    """
    queries, descriptors, rows = _select(file, table, query_frames, split, "queries")
    if descriptors.shape[1] != database.dim:
        raise UserError(
            f"{file} has {descriptors.shape[1]} dimensions, and the database at {database.path} "
            f"has {database.dim}; describe the map and the queries with one method"
        )
    chosen = narrow(descriptors[rows], np.float32)
    if len(bad := non_finite_rows(chosen)):
        raise UserError(
            f"row {rows[bad[0]]} of {file} is NaN or infinite in float32 ({len(bad)} in all); "
            "mend these descriptors, or leave their frames out"
        )
    return queries, chosen


def _select(
    file: Path,
    table: FrameTable,
    choose: Callable[[FrameTable, str | None], FrameTable],
    split: str | None,
    purpose: str,
) -> tuple[FrameTable, np.ndarray, np.ndarray]:
    """The chosen frames, the mapped file, and each frame's row in it."""
    descriptors = _map_file(file)
    numbered = table.columns.append_column(_ROW_COLUMN, pa.array(np.arange(len(table))))
    chosen = choose(replace(table, columns=numbered), split)
    frames = replace(chosen, columns=chosen.columns.drop_columns(_ROW_COLUMN))
    if len(descriptors) == len(table):
        return frames, descriptors, chosen.columns[_ROW_COLUMN].to_numpy()
    if len(descriptors) == len(frames):
        return frames, descriptors, np.arange(len(frames))
    raise UserError(
        f"{file} has {len(descriptors)} descriptors, and {table.source} has {len(table)} rows, "
        f"{len(frames)} of them {purpose}; give one for each of either, in the table's order"
    )


def _map_file(file: Path) -> np.ndarray:
    try:
        array = map_npy(file)
    except OSError as error:
        raise UserError(f"cannot read the descriptors in {file}: {error.strerror}") from error
    except Exception as error:  # NumPy's header parser lets several kinds escape
        raise UserError(
            f"{file} is not a whole .npy file of numbers; save one (N, D) array with numpy.save"
        ) from error
    return as_matrix(array, f"the descriptors in {file}", "(N, D)")
