from contextlib import ExitStack
from typing import Any, Literal

from pit30m_retrieval.cli.jobs import EncoderJob, run_on_ranks
from pit30m_retrieval.cli.localizing import LocalizingJob, UserPaths
from pit30m_retrieval.cli.run_pairs import compare_runs, has_run_pairs
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.evaluate import check_benchmark, count_unreadable, temporary_map
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.printout import format_metrics
from pit30m_retrieval.evaluation.radius_sweep import RadiusSweep
from pit30m_retrieval.evaluation.scoring import score
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.drives import localize_drives
from pit30m_retrieval.localization.localizer import Embedded, Localizer, require_same_coordinates
from pit30m_retrieval.localization.predictions import write_poses
from pit30m_retrieval.localization.refinement.choice import check_refinement
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.report.settings import ReportLogger, ReportSettings
from pit30m_retrieval.report.writing import write_report


class EvalJob(LocalizingJob, EncoderJob):
    checkpoint: UserPaths  # type: ignore[assignment]
    metrics: MetricSettings
    report: ReportSettings
    logger: ReportLogger
    protocol: Literal["auto", "map", "run_pairs"]

    @property
    def is_plain_retrieval(self) -> bool:
        extras = self.database or self.checkpoint[1:] or self.track.enabled
        return not extras and self.refine["method"] == "none" and self.search.mode == "global"

    def make_encoders(self, map_frames: FrameTable) -> list[Encoder]:
        loaded = [load_encoder(path, self.trust_code) for path in self.checkpoint]
        return [one.to(self.trainer.device) for one in loaded] or [self.make_encoder(map_frames)]


def run(config: dict[str, Any]) -> None:
    job = EvalJob.parse(config)
    job.require_one_of("checkpoint", "model", "database")
    if job.descriptors and not job.database:
        raise UserError("descriptors= needs database=; make that with `export descriptors=...`")
    if job.protocol == "run_pairs" and not job.is_plain_retrieval:
        raise UserError(
            "protocol=run_pairs scores one encoder's global retrieval; "
            "leave out database, search, refine and track, or use protocol=map"
        )
    run_on_ranks(_against_database if job.database else _against_table, job, job.trainer)


def _against_database(job: EvalJob) -> None:
    localizers, queries, embedded = job.open_maps()
    check_benchmark(queries, job.search, job.metrics)
    require_same_coordinates(queries, localizers[0].database)
    _evaluate(localizers, queries, job, embedded=embedded)


def _against_table(job: EvalJob) -> None:
    table, split = job.data.read(), job.data.split
    usual = job.is_plain_retrieval and has_run_pairs(table, split)
    if job.protocol == "run_pairs" or (job.protocol == "auto" and usual):
        compare_runs(
            lambda runs: job.make_encoders(runs)[0], table, split, job.loader, job.output_dir
        )
        return
    map_frames, queries = benchmark_frames(table, split)
    check_benchmark(queries, job.search, job.metrics)
    check_refinement(job.refine, map_frames, queries)
    encoders = job.make_encoders(map_frames)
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
    embedded: Embedded | None = None,
) -> None:
    job.output_dir.mkdir(parents=True, exist_ok=True)  # fail now if it cannot be written
    sweep = None
    if len(localizers) == 1 and queries.has("gps_x"):
        sweep = RadiusSweep(localizers[0].database, queries, job.metrics)
        embedded = sweep.watch(embedded or localizers[0].embed_frames(queries, job.loader))
    answers = localize_drives(localizers, queries, job.loader, job.track, embedded)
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
    print(format_metrics(evaluation.metrics))
    page = write_report(evaluation, job.output_dir, job.report, job.logger)
    write_poses(answers, queries, job.output_dir, job.pose_files)
    print(f"\nResults are in {job.output_dir}" + (f"; open {page}" if job.report.enabled else ""))
