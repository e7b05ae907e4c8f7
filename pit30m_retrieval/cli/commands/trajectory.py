from typing import Any

from pit30m_retrieval.evaluation.trajectory.printout import format_trajectory
from pit30m_retrieval.jobs import trajectory


def run(config: dict[str, Any]) -> None:
    job = trajectory.TrajectoryJob.parse(config)
    print(format_trajectory(trajectory.run(job)))
    print(f"\nResults are in {job.output_dir}")
