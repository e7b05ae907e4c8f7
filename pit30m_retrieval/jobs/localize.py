"""Answer a table's queries from stored maps, and write the predictions."""

from functools import partial
from typing import Annotated

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.launch import launch
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files.results import check_results, pose_files, remove_results
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.localization.drives import localize_drives
from pit30m_retrieval.localization.predictions import PoseFormat, prediction_columns, write_poses
from pit30m_retrieval.localization.settings import LocalizingSettings
from pit30m_retrieval.settings import OneOrMore, UserPath


class LocalizeJob(LocalizingSettings):
    output_dir: UserPath
    pose_files: Annotated[tuple[PoseFormat, ...], OneOrMore]


def run(job: LocalizeJob) -> dict[str, int] | None:
    """How many queries had each outcome."""
    if not job.database:
        raise UserError("database is not set; add database=...")
    return launch(partial(_localize, job), job.trainer)


def _localize(job: LocalizeJob) -> dict[str, int] | None:
    check_results(job.output_dir, "localize", pose_files(job.pose_files))
    localizers, queries, embedded = job.open_maps()
    answers = localize_drives(localizers, queries, job.loader, job.track, embedded)
    if ranks.rank() > 0:
        return None
    predictions = prediction_columns(answers, queries)
    remove_results(job.output_dir, "localize")
    write_csv(predictions, job.output_dir / "predictions.csv")
    write_config(job.output_dir, "localize", job)
    write_poses(answers.estimates.T_world_sensor, queries, job.output_dir, job.pose_files)
    return {"queries": len(queries), **answers.estimates.counts()}
