"""Say what a dataset holds, draw it, and write its frame table."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

from pydantic import NonNegativeInt

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.datasets.inspection.file_check import check_files
from pit30m_retrieval.datasets.inspection.summary import (
    find_benchmarks,
    summarise_coverage,
    summarise_table,
)
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_json
from pit30m_retrieval.files.results import check_results, remove_results
from pit30m_retrieval.frames.intensity import without_scales
from pit30m_retrieval.frames.splits import map_frames
from pit30m_retrieval.frames.table import SENSORS, FrameTable, Sensor
from pit30m_retrieval.frames.table_io import write_table
from pit30m_retrieval.mapping.map_check import check_map
from pit30m_retrieval.report.figures.dataset import draw_dataset
from pit30m_retrieval.settings import Settings, UserPath


class InspectJob(Settings):
    data: DataSource
    output_dir: UserPath
    check: NonNegativeInt | Literal["all"]
    table: Literal["csv", "parquet"] | None


def run(job: InspectJob) -> tuple[dict[str, Any], list[str]]:
    """The summary, and the names of the files that were written."""
    folder = job.output_dir
    table_path = folder / f"frames.{job.table}"
    if job.table and table_path.resolve() == Path(job.data.path).expanduser().resolve():
        raise UserError(f"{table_path} is the table being read; choose another output_dir")
    check_results(folder, "inspect", [table_path.name] if job.table else [])
    frames = job.data.read()
    folder.mkdir(parents=True, exist_ok=True)
    benchmarks, problems = find_benchmarks(frames, job.data.split)
    count = None if job.check == "all" else job.check
    sensors = [sensor for sensor in SENSORS if frames.has(sensor) and count != 0]
    summary = summarise_table(frames) | {
        "coverage": {benchmark.name: summarise_coverage(benchmark) for benchmark in benchmarks},
        "no_coverage": problems,
        "files": {sensor: check_files(frames, sensor, count) for sensor in sensors},
        "map_check": _check_maps(frames, job.data.split, sensors),
    }
    remove_results(folder, "inspect")
    written = ["summary.json"]
    write_json(folder / "summary.json", summary)
    if draw_dataset(frames, benchmarks, folder / "dataset.png"):
        written.append("dataset.png")
    if job.table:
        write_table(without_scales(frames), table_path)
        written.append(table_path.name)
    write_config(folder, "inspect", job)
    return summary, written


def _check_maps(frames: FrameTable, split: str | None, sensors: list[Sensor]) -> dict[str, Any]:
    """Of the frames that `export` would store; of all, if the table names no map."""
    with suppress(UserError):
        frames = map_frames(frames, split) if sensors else frames
    return {sensor: asdict(check_map(frames, sensor)) for sensor in sensors}
