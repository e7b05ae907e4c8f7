"""Answer a table's queries from stored maps, and write the predictions."""

from functools import partial
from typing import Annotated

from pydantic import NonNegativeInt

from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.datasets.readers import merged_cloud
from pit30m_retrieval.datasets.readers.folders import PLACE_NUMBER
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.launch import launch
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_text
from pit30m_retrieval.files.results import MATCHES, check_results, pose_files, remove_results
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.localization.drives import localize_drives
from pit30m_retrieval.localization.predictions import (
    PoseFormat,
    prediction_columns,
    ranked_matches,
    without_poses,
    world_of,
    write_poses,
)
from pit30m_retrieval.localization.settings import LocalizingSettings
from pit30m_retrieval.settings import OneOrMore, UserPath

_USUAL_MATCHES = 5


class LocalizeJob(LocalizingSettings):
    output_dir: UserPath
    pose_files: Annotated[tuple[PoseFormat, ...], OneOrMore]
    matches: NonNegativeInt | None = None


def run(job: LocalizeJob) -> dict[str, int] | None:
    """How many queries had each outcome."""
    if not job.database:
        raise UserError("database is not set; add database=...")
    if job.data.reader == "table" and merged_cloud.recognises(job.data.path):
        # As a query, one cloud is a scan.
        job = job.model_copy(update={"data": job.data.model_copy(update={"reader": "scans"})})
    return launch(partial(_localize, job), job.trainer)


def _localize(job: LocalizeJob) -> dict[str, int] | None:
    check_results(job.output_dir, "localize", pose_files(job.pose_files))
    localizers, queries, embedded = job.open_maps()
    is_placeless = localizers[0].database.frames_at([0]).has(PLACE_NUMBER)
    matches = _USUAL_MATCHES * is_placeless if job.matches is None else job.matches
    if matches:
        check_results(job.output_dir, "localize", MATCHES)
    answers = localize_drives(localizers, queries, job.loader, job.track, embedded)
    if ranks.rank() > 0:
        return None
    predictions = prediction_columns(answers, queries)
    remove_results(job.output_dir, "localize")
    write_csv(
        without_poses(predictions) if is_placeless else predictions,
        job.output_dir / "predictions.csv",
    )
    write_config(job.output_dir, "localize", job)
    if matches:
        from pit30m_retrieval.report.matches import render_matches  # most runs need no Jinja

        rows, found, table = ranked_matches(answers, queries, matches)
        write_csv(table, job.output_dir / "matches.csv")
        page = render_matches(answers, queries, rows, found, table)
        write_text(job.output_dir / "matches.html", page)
    poses = answers.estimates.T_world_sensor
    write_poses(poses, queries, job.output_dir, job.pose_files, world_of(answers))
    return {"queries": len(queries), **answers.estimates.counts()}
