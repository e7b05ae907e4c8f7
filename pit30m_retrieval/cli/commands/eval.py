from contextlib import ExitStack
from typing import Any

from pit30m_retrieval import ranks
from pit30m_retrieval.cli.jobs import EncoderJob, run_on_ranks
from pit30m_retrieval.cli.localizing import LocalizingJob, UserPaths
from pit30m_retrieval.evaluation.evaluate import check_benchmark, count_unreadable, temporary_map
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.printout import format_metrics
from pit30m_retrieval.evaluation.radius_sweep import RadiusSweep
from pit30m_retrieval.evaluation.scoring import score
from pit30m_retrieval.frames.splits import benchmark_frames, query_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.drives import localize_drives
from pit30m_retrieval.localization.localizer import Localizer, require_same_coordinates
from pit30m_retrieval.localization.predictions import write_poses
from pit30m_retrieval.localization.refinement.choice import check_refinement
from pit30m_retrieval.models.checkpoint import load_encoder


class EvalJob(LocalizingJob, EncoderJob):
    checkpoint: UserPaths  # type: ignore[assignment]
    metrics: MetricSettings


def run(config: dict[str, Any]) -> None:
    job = EvalJob.parse(config)
    job.require_one_of("checkpoint", "model", "database")
    run_on_ranks(_against_database if job.database else _against_table, job, job.trainer)


def _against_database(job: EvalJob) -> None:
    localizers = job.open_localizers()
    queries = query_frames(job.data.read(localizers[0].database.crs), job.data.split)
    check_benchmark(queries, job.search, job.metrics)
    require_same_coordinates(queries, localizers[0].database)
    if len(localizers) == 1:
        check_refinement(job.refine, queries)
    _evaluate(localizers, queries, job)


def _against_table(job: EvalJob) -> None:
    map_frames, queries = benchmark_frames(job.data.read(), job.data.split)
    check_benchmark(queries, job.search, job.metrics)
    check_refinement(job.refine, map_frames, queries)
    encoders = [
        load_encoder(path, job.trust_code).to(job.trainer.device) for path in job.checkpoint
    ]
    encoders = encoders or [job.make_encoder(map_frames)]
    fusing = len(encoders) > 1
    for encoder in encoders:
        (map_frames if fusing else queries).require_sensor(encoder.sensor)
    with ExitStack() as cleanup:
        maps = []
        for encoder in encoders:
            frames = map_frames.take(map_frames.filled(encoder.sensor)) if fusing else map_frames
            exported = temporary_map(encoder, frames, job.output_dir, job.loader)
            maps.append((cleanup.enter_context(exported), encoder))
        _evaluate(job.localizers(maps), queries, job, None if fusing else map_frames)


def _evaluate(
    localizers: list[Localizer],
    queries: FrameTable,
    job: EvalJob,
    map_frames: FrameTable | None = None,
) -> None:
    job.output_dir.mkdir(parents=True, exist_ok=True)  # fail now if it cannot be written
    described, sweep = None, None
    if len(localizers) == 1 and queries.has("gps_x"):
        sweep = RadiusSweep(localizers[0].database, queries, job.metrics)
        described = sweep.watch(localizers[0].describe_frames(queries, job.loader))
    answers = localize_drives(localizers, queries, job.loader, job.track, described)
    if ranks.rank() > 0:
        return
    evaluation = score(answers, queries, job.metrics)
    if map_frames is not None:
        count_unreadable(evaluation, map_frames)
    if sweep:
        evaluation.metrics["gps_radius_sweep"] = sweep.summarise()
    sources = ", ".join(str(path.absolute()) for path in job.checkpoint or job.database)
    evaluation.metrics["run"] |= {"encoder_from": sources or None, "refine": job.refine}
    evaluation.save(job.output_dir)
    write_poses(answers, queries, job.output_dir, job.pose_files)
    print(format_metrics(evaluation.metrics))
    print(f"\nResults are in {job.output_dir}")
