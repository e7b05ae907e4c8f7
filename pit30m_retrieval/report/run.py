"""One run's results, and the archive that keeps them for the `report` command."""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.frames.storage.npy import parse_npy
from pit30m_retrieval.frames.table import FrameTable

ARCHIVE_NAME = "report-data.zip"
FORMAT_VERSION = 1

_FRAME_TABLES = ("queries", "matches", "nearest")
_ARRAYS = ("candidates_m", "route_xy")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)


@dataclass(frozen=True, eq=False)
class Run:
    """An `Evaluation`, and what the report adds to it. Tables have one row a query."""

    metrics: dict[str, Any]
    predictions: pa.Table
    queries: FrameTable
    matches: FrameTable
    nearest: FrameTable
    candidates_m: np.ndarray
    route_xy: np.ndarray
    pictures: dict[str, bytes] = field(default_factory=dict)  # by the frame's file
    bev_range_m: float | None = None  # from the middle of a sweep's picture to its edge
    chosen: dict[str, float] = field(default_factory=dict)  # settings that a rebuild keeps

    @cached_property
    def scored(self) -> np.ndarray:
        return np.isfinite(self.queries.xy).all(axis=1)

    @cached_property
    def error_m(self) -> np.ndarray:
        return self.distances_m("error_m")

    @property
    def match_radius_m(self) -> float:
        return float(self.metrics["protocol"]["match_radius_m"])

    @cached_property
    def sensors(self) -> list[Any]:
        """The sensor that answered each query."""
        usual = self.metrics["run"]["sensor"]
        if "sensor" not in self.predictions.column_names:
            return [usual] * len(self.queries)
        return list(self.predictions["sensor"].fill_null(usual).to_pylist())

    def numbers(self, name: str) -> np.ndarray:
        return np.asarray(self.predictions[name].to_numpy(), dtype=float)

    def distances_m(self, name: str) -> np.ndarray:
        """Infinite where there is no answer, and NaN for a query without a true position."""
        distances = self.numbers(name)
        return np.where(self.scored & np.isnan(distances), np.inf, distances)


def save_run(run: Run, folder: Path) -> Path:
    header = {
        "format_version": FORMAT_VERSION,
        "metrics": _strict(run.metrics),
        "source": run.queries.source,
        "crs": run.queries.crs,
        "pictures": list(run.pictures),
        "bev_range_m": run.bev_range_m,
        "chosen": run.chosen,
    }
    tables = {name: getattr(run, name).columns for name in _FRAME_TABLES}
    with write_aside(folder / ARCHIVE_NAME) as aside, zipfile.ZipFile(aside, "w") as archive:
        archive.writestr("run.json", json.dumps(header), zipfile.ZIP_DEFLATED)
        for name, table in {"predictions": run.predictions, **tables}.items():
            content = io.BytesIO()
            pq.write_table(table, content, compression="zstd")
            archive.writestr(f"{name}.parquet", content.getvalue())
        for name in _ARRAYS:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, getattr(run, name))
        for number, picture in enumerate(run.pictures.values()):
            archive.writestr(f"pictures/{number}", picture)
    return folder / ARCHIVE_NAME


def load_run(folder: Path) -> Run:
    path = folder / ARCHIVE_NAME
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.check_limit(unpacked, limits.MAX_TABLE_BYTES, "bytes")
            run = _unpack(archive)
        beside = folder / "metrics.json"
        if beside.is_file() and json.loads(beside.read_bytes()) != run.metrics:
            raise UserError("metrics.json beside it is from another run; run `eval` again")
    except UserError as error:
        raise UserError(f"cannot use {path}: {error}") from error
    except (*_DAMAGE, pa.ArrowException) as error:
        raise UserError(
            f"the results in {folder} are damaged ({error_reason(error)}); run `eval` again"
        ) from error
    return run


def find_runs(folder: Path) -> list[Path]:
    """The folder itself, or else the results in it, as a sweep or the demo leaves them."""
    if folder.is_file() and (folder.parent / ARCHIVE_NAME).is_file():
        folder = folder.parent
    if (folder / ARCHIVE_NAME).is_file():
        return [folder]
    found = [
        path.parent for depth in ("*", "*/*") for path in folder.glob(f"{depth}/{ARCHIVE_NAME}")
    ]
    if not found:
        problem = f"holds no {ARCHIVE_NAME}" if folder.is_dir() else "is not a folder"
        raise UserError(f"{folder} {problem}; give runs= the output_dir of an `eval`")
    return sorted(found, key=lambda path: [part.zfill(9) for part in path.parts])


def _unpack(archive: zipfile.ZipFile) -> Run:
    header = json.loads(archive.read("run.json"))
    if header["format_version"] > FORMAT_VERSION:
        raise UserError("a newer pit30m-retrieval wrote it; upgrade to read it")

    def table(name: str) -> pa.Table:
        return pq.ParquetFile(pa.BufferReader(archive.read(f"{name}.parquet"))).read()

    frames = (FrameTable(table(name), header["source"], header["crs"]) for name in _FRAME_TABLES)
    queries, matches, nearest = frames
    candidates_m, route_xy = (parse_npy(archive.read(f"{name}.npy")) for name in _ARRAYS)
    return Run(
        header["metrics"],
        table("predictions"),
        queries,
        matches,
        nearest,
        candidates_m,
        route_xy,
        {file: archive.read(f"pictures/{n}") for n, file in enumerate(header["pictures"])},
        header["bev_range_m"],
        header["chosen"],
    )


def _strict(content: Any) -> Any:
    """As metrics.json holds it: NaN and infinity are null."""
    return json.loads(json.dumps(content), parse_constant=lambda _: None)
