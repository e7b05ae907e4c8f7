from typing import Any

from pit30m_retrieval.evaluation.submaps.scoring import format_submaps
from pit30m_retrieval.jobs import merge_submaps


def run(config: dict[str, Any]) -> None:
    job = merge_submaps.MergeJob.parse(config)
    if metrics := merge_submaps.run(job):
        print(format_submaps(metrics))
        print(f"\nResults are in {job.output_dir}")
