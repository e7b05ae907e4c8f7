"""Score an estimated trajectory against a reference."""

from typing import Any

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.evaluation.trajectory.pairing import with_times
from pit30m_retrieval.evaluation.trajectory.scoring import TrajectorySettings, score_trajectory
from pit30m_retrieval.files import write_json
from pit30m_retrieval.files.results import check_results, remove_results
from pit30m_retrieval.frames.trajectories import read_trajectory
from pit30m_retrieval.report.figures.trajectory import save_trajectory_figures
from pit30m_retrieval.settings import UserPath


class TrajectoryJob(TrajectorySettings):
    reference: str
    estimate: str
    times: UserPath | None
    output_dir: UserPath


def run(job: TrajectoryJob) -> dict[str, Any]:
    check_results(job.output_dir, "trajectory")
    reference, estimate = read_trajectory(job.reference), read_trajectory(job.estimate)
    if job.times:
        reference, estimate = with_times(reference, job.times), with_times(estimate, job.times)
    score = score_trajectory(reference, estimate, job)
    metrics = score.metrics | {"run": job.model_dump(mode="json", exclude={"output_dir"})}
    remove_results(job.output_dir, "trajectory")
    write_json(job.output_dir / "metrics.json", metrics)
    write_config(job.output_dir, "trajectory", job)
    save_trajectory_figures(score, job.output_dir)
    return metrics
