from typing import Any

from pit30m_retrieval import ranks
from pit30m_retrieval.cli.jobs import EncoderJob, RefineSettings, UserPath, run_on_ranks
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.evaluation.evaluate import Evaluation, check_benchmark, evaluate, score
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.printout import format_metrics
from pit30m_retrieval.frames.splits import benchmark_frames, query_frames
from pit30m_retrieval.localization.export import encoder_of
from pit30m_retrieval.localization.localizer import Localizer, require_same_coordinates
from pit30m_retrieval.localization.retrieval import SearchSettings


class EvalJob(EncoderJob):
    database: UserPath | None
    search: SearchSettings
    refine: RefineSettings
    metrics: MetricSettings


def run(config: dict[str, Any]) -> None:
    job = EvalJob.parse(config)
    job.require_one_of("checkpoint", "model", "database")
    run_on_ranks(_evaluate, job, job.trainer)


def _evaluate(job: EvalJob) -> None:
    if job.database:
        evaluation: Evaluation | None = _against_database(Database.open(job.database), job)
    else:
        map_frames, queries = benchmark_frames(job.data.read(), job.data.split)
        encoder = job.make_encoder(map_frames)
        evaluation = evaluate(
            encoder, map_frames, queries, job.output_dir, job.loader, job.search, job.metrics
        )
    if evaluation and ranks.rank() == 0:
        source = job.checkpoint or job.database
        evaluation.metrics["run"]["encoder_from"] = source and str(source.absolute())
        evaluation.save(job.output_dir)
        print(format_metrics(evaluation.metrics))
        print(f"\nResults are in {job.output_dir}")


def _against_database(database: Database, job: EvalJob) -> Evaluation:
    queries = query_frames(job.data.read(database.crs), job.data.split)
    check_benchmark(queries, job.search, job.metrics)
    require_same_coordinates(queries, database)
    encoder = encoder_of(database, job.trust_code).to(job.trainer.device)
    localizer = Localizer(database, encoder, job.search)
    return score(localizer, queries, localizer.localize_frames(queries, job.loader), job.metrics)
