from typing import Any

from pit30m_retrieval.cli.jobs import run_on_ranks
from pit30m_retrieval.cli.localizing import LocalizingJob
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.printout import format_counts
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.localization.drives import localize_drives
from pit30m_retrieval.localization.predictions import prediction_columns, write_poses


def run(config: dict[str, Any]) -> None:
    job = LocalizingJob.parse(config)
    if not job.database:
        raise UserError("database is not set; add database=...")
    run_on_ranks(_localize, job, job.trainer)


def _localize(job: LocalizingJob) -> None:
    localizers, queries, embedded = job.open_maps()
    job.output_dir.mkdir(parents=True, exist_ok=True)  # fail now if it cannot be written
    answers = localize_drives(localizers, queries, job.loader, job.track, embedded)
    if ranks.rank() == 0:
        path = job.output_dir / "predictions.csv"
        write_csv(prediction_columns(answers, queries), path)
        write_poses(answers, queries, job.output_dir, job.pose_files)
        counts = answers.estimates.counts()
        print(f"{len(queries)} queries, {counts['accepted']} answers accepted: {path}")
        for line in format_counts(counts):
            print(line)
