from typing import Any

from pit30m_retrieval import ranks
from pit30m_retrieval.cli.jobs import InferenceJob, RefineSettings, UserPath, run_on_ranks
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.evaluation.printout import format_counts
from pit30m_retrieval.frames.csv_output import write_csv
from pit30m_retrieval.frames.splits import query_frames
from pit30m_retrieval.localization.export import encoder_of
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.predictions import prediction_columns
from pit30m_retrieval.localization.retrieval import SearchSettings


class LocalizeJob(InferenceJob):
    database: UserPath
    search: SearchSettings
    refine: RefineSettings


def run(config: dict[str, Any]) -> None:
    job = LocalizeJob.parse(config)
    run_on_ranks(_localize, job, job.trainer)


def _localize(job: LocalizeJob) -> None:
    database = Database.open(job.database)
    queries = query_frames(job.data.read(database.crs), job.data.split)
    encoder = encoder_of(database, job.trust_code).to(job.trainer.device)
    job.output_dir.mkdir(parents=True, exist_ok=True)  # fail now if it cannot be written
    estimates = Localizer(database, encoder, job.search).localize_frames(queries, job.loader)
    if ranks.rank() == 0:
        path = job.output_dir / "predictions.csv"
        write_csv(prediction_columns(estimates, queries, database, encoder.sensor), path)
        counts = estimates.counts()
        print(f"{len(queries)} queries, {counts['accepted']} answers accepted: {path}")
        for line in format_counts(counts):
            print(line)
