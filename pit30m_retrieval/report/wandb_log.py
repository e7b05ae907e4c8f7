"""A report's metrics, table and figures in Weights & Biases."""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.report.analysis.findings import Findings
from pit30m_retrieval.report.analysis.results import ResultsTable
from pit30m_retrieval.report.figures.plots import write_figures
from pit30m_retrieval.report.settings import LoggerSettings
from pit30m_retrieval.report.tables import as_columns

_LOGGED = ("counts", "all", "covered", "confidence")


def log_to_wandb(
    findings: Sequence[Findings], table: ResultsTable, folder: Path, logger: LoggerSettings
) -> None:
    """As a run of its own. Pictures of the frames are not sent."""
    wandb = import_extra("wandb", "wandb")
    methods = [method for found in findings for method in found.benchmark.methods]
    values: dict[str, Any] = {}
    for method in methods:
        prefix = f"{method.name}/" if len(methods) > 1 else ""
        values |= dict(_numbers({key: method.run.metrics[key] for key in _LOGGED}, prefix))
    columns = as_columns(table)
    try:
        run = wandb.init(
            dir=folder,
            project=logger.project,
            job_type="report",
            config={"runs": {method.name: method.run.metrics["run"] for method in methods}},
            mode="offline" if logger.offline else None,
        )
    except wandb.Error as error:
        raise UserError(
            f"the report is in {folder}, but wandb did not start ({error}); "
            "run `wandb login`, or add logger.offline=true"
        ) from error
    with run, tempfile.TemporaryDirectory() as scratch:
        rows = [list(row.values()) for row in columns.to_pylist()]
        values["results"] = wandb.Table(columns=columns.column_names, data=rows)
        for path in write_figures(findings, Path(scratch), ".png"):
            values[f"figures/{path.stem.removeprefix('figure-')}"] = wandb.Image(str(path))
        run.log(values)


def _numbers(values: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, float]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{key}/")
        elif isinstance(value, int | float) and math.isfinite(value):
            yield prefix + key, value
