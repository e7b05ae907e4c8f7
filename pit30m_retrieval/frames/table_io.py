"""Reading, making and writing frame tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.frames.parsing import positions
from pit30m_retrieval.frames.parsing.cells import Origin
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.frames.parsing.normalise import folder_prefix, normalise
from pit30m_retrieval.frames.storage.access import error_reason, is_url, without_query
from pit30m_retrieval.frames.storage.spill import IN_MEMORY, Spill
from pit30m_retrieval.frames.table import SENSORS, FrameTable
from pit30m_retrieval.frames.table_file import TableFile


def read_table(path: str | Path, crs: str | None = None) -> FrameTable:
    """Read a CSV or Parquet frame table from a path or URL.

    Latitudes are projected into `crs`, by default the table's own UTM zone. Pass the map's
    `FrameTable.crs` when reading its queries, so that both share one projection.
    A large table is read once, and is mapped from the cache from then on.
    """
    source = str(path)
    location = source if is_url(source) else str(Path(source).expanduser())
    root = without_query(location).rpartition("/")[0] if is_url(source) else Path(location).parent
    file = TableFile(location, source)

    def read(spill: Spill) -> FrameTable:
        return normalise(*file.read(spill), root, crs, spill)

    if not file.is_large():
        return read(IN_MEMORY)
    name = Path(without_query(location)).name
    return FrameTable.large((folder_prefix(root), name, crs), file.state(), read, source)


def make_table(
    columns: Mapping[str, Any] | pa.Table,
    source: str,
    root: str | Path | None = None,
    crs: str | None = None,
) -> FrameTable:
    """Treat columns in memory as `read_table` treats a file.

    `source` names the table in messages. Relative paths start at `root`, by default the working
    directory.
    """
    if not isinstance(columns, pa.Table):
        arrays = {name: _to_array(values, name, source) for name, values in columns.items()}
        if len({len(array) for array in arrays.values()}) > 1:
            lengths = ", ".join(f"{name} {len(array)}" for name, array in arrays.items())
            raise UserError(f"{source}: the columns differ in length ({lengths})")
        columns = pa.table(arrays)
    return normalise(columns, Origin(source), root or Path.cwd(), crs)


def write_table(table: FrameTable, path: str | Path) -> None:
    """Write `.csv` or `.parquet`, so that `read_table` gives the same values and projection.

    Files under the table's folder get relative paths, so the folder can be moved.
    """
    path = Path(path)
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise UserError(f"cannot write {path}: a frame table's name ends in .csv or .parquet")
    columns = dict(zip(table.columns.column_names, table.columns.columns, strict=True))
    prefix = folder_prefix(path.parent)
    for sensor in filter(table.has, SENSORS):
        paths = columns[sensor]
        relative = pc.utf8_slice_codeunits(paths, len(prefix))
        columns[sensor] = pc.if_else(pc.starts_with(paths, prefix), relative, paths)
    if table.crs:
        columns["crs"] = pa.repeat(table.crs, len(table))
    # A few frames of a sensor at rest would be refused as degrees, unless the unit is named.
    with_unit: dict[str, str] = {}
    for x, y in ((f"{kind}x", f"{kind}y") for kind in positions.PREFIXES):
        if table.has(x, y) and positions.looks_like_degrees(*table.numbers(x, y).T):
            with_unit |= {x: f"{x}_m", y: f"{y}_m"}
    stored = pa.table({with_unit.get(name, name): cells for name, cells in columns.items()})
    if path.suffix.lower() == ".csv":
        write_csv(stored, path)
    else:
        with write_aside(path) as aside:
            pq.write_table(stored, aside, compression="zstd")


def _to_array(values: Any, name: str, source: str) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    try:
        if isinstance(next((value for value in values if value is not None), None), Path):
            values = [value and str(value) for value in values]
        return pa.array(values)
    except (pa.ArrowException, TypeError, OverflowError) as error:
        raise UserError(
            f"{source}: `{name}` needs one number or text for each frame ({error_reason(error)})"
        ) from error
