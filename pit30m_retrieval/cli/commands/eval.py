from pathlib import Path
from typing import Any

from pit30m_retrieval.evaluation.scoring import Evaluation, Scores
from pit30m_retrieval.jobs import evaluate
from pit30m_retrieval.report.writing import PAGE_NAME


def run(config: dict[str, Any]) -> None:
    job = evaluate.EvalJob.parse(config)
    if result := evaluate.run(job):
        print_result(result, job.output_dir, job.report.enabled)


def print_result(result: Scores, folder: Path | None, has_report: bool) -> None:
    print(result)
    if folder:
        page = (
            f"; open {folder / PAGE_NAME}" if has_report and isinstance(result, Evaluation) else ""
        )
        print(f"\nResults are in {folder}{page}")
