"""Evaluate, and write the metrics, the predictions and the report."""

from functools import partial
from typing import Annotated

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.distributed.launch import launch
from pit30m_retrieval.distributed.sharing import on_first_rank
from pit30m_retrieval.evaluation.evaluate import EvalSettings, evaluate
from pit30m_retrieval.evaluation.scoring import Evaluation, Scores
from pit30m_retrieval.files.results import check_results, pose_files, remove_results
from pit30m_retrieval.localization.predictions import PoseFormat, write_poses
from pit30m_retrieval.mapping.temporary import TemporaryMaps
from pit30m_retrieval.report.settings import LoggerSettings, ReportSettings
from pit30m_retrieval.report.writing import report_files, write_report
from pit30m_retrieval.settings import OneOrMore, UserPath


class EvalJob(EvalSettings):
    output_dir: UserPath | None
    pose_files: Annotated[tuple[PoseFormat, ...], OneOrMore] = ()
    report: ReportSettings = ReportSettings()
    logger: LoggerSettings = LoggerSettings()
    note: str | None = None

    def check_output_dir(self) -> None:
        if self.output_dir:
            report = report_files(self.report) if self.report.enabled else ()
            check_results(self.output_dir, "eval", [*pose_files(self.pose_files), *report])


def run(job: EvalJob) -> Scores | None:
    return launch(partial(_on_rank, job), job.trainer)


def _on_rank(job: EvalJob) -> Scores | None:
    with TemporaryMaps(job.output_dir, resume=True) as maps:
        return evaluate_and_save(job, maps)


def evaluate_and_save(job: EvalJob, maps: TemporaryMaps) -> Scores | None:
    job.check_output_dir()
    result = evaluate(job, maps)
    on_first_rank(lambda: _save(result, job))
    return result


def _save(result: Scores | None, job: EvalJob) -> None:
    if result and job.note:
        result.metrics["run"]["note"] = job.note
    if result and job.output_dir:
        remove_results(job.output_dir, "eval")
        result.save(job.output_dir)
        write_config(job.output_dir, "eval", job)
        if isinstance(result, Evaluation) and result.T_world_sensor is not None:
            write_report(result, job.output_dir, job.report, job.logger)
            write_poses(result.T_world_sensor, result.queries, job.output_dir, job.pose_files)
