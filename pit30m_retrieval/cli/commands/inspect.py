from typing import Any

from pit30m_retrieval.datasets.inspection.printout import format_summary
from pit30m_retrieval.jobs import inspect


def run(config: dict[str, Any]) -> None:
    job = inspect.InspectJob.parse(config)
    summary, written = inspect.run(job)
    print(format_summary(summary))
    print(f"\nWrote {', '.join(written)} in {job.output_dir}")
