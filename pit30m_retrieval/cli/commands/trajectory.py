from pathlib import Path
from typing import Any

from pit30m_retrieval.evaluation.trajectory.pairing import with_times
from pit30m_retrieval.evaluation.trajectory.printout import format_trajectory
from pit30m_retrieval.evaluation.trajectory.scoring import TrajectorySettings, score_trajectory
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.trajectories import read_trajectory
from pit30m_retrieval.report.figures.trajectory import save_trajectory_figures


class TrajectoryJob(TrajectorySettings):
    reference: str
    estimate: str
    times: Path | None
    output_dir: Path


def run(config: dict[str, Any]) -> None:
    job = TrajectoryJob.parse(config)
    reference, estimate = read_trajectory(job.reference), read_trajectory(job.estimate)
    if job.times:
        times = job.times.expanduser()
        reference, estimate = with_times(reference, times), with_times(estimate, times)
    score = score_trajectory(reference, estimate, job)
    metrics = score.metrics | {"run": job.model_dump(mode="json", exclude={"output_dir"})}
    folder = job.output_dir.expanduser()
    write_json(folder / "metrics.json", metrics)
    save_trajectory_figures(score, folder)
    print(format_trajectory(metrics))
    print(f"\nResults are in {folder}")
