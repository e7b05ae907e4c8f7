import re
import shlex
from pathlib import Path
from typing import Any, Literal

from pit30m_retrieval.cli.hydra_app import compose, typed_overrides
from pit30m_retrieval.cli.jobs import UserPath, run_on_ranks
from pit30m_retrieval.cli.run_pairs import compare_runs, has_run_pairs
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.evaluate import check_benchmark, evaluate_each
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.printout import format_metrics
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import runs_code
from pit30m_retrieval.report.settings import ReportSettings
from pit30m_retrieval.report.writing import write_report
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.train import train

_ABOUT_DATA = re.compile(r"\+*data(=|\.(?!path=))")


class TrainJob(TrainingSettings):
    data: DataSource
    output_dir: UserPath
    overwrite: bool
    model_without_images: str | None
    test_searches: tuple[Literal["global", "gps"], ...]
    data_overrides: tuple[str, ...] = ()  # as typed, for the `eval` command that we suggest


def run(config: dict[str, Any]) -> None:
    overrides = typed_overrides()
    config["data_overrides"] = [typed for typed in overrides if _ABOUT_DATA.match(typed)]
    job = TrainJob.parse(config)
    if job.model_without_images:
        model_was_chosen = any(override.startswith("model=") for override in overrides)
        if not model_was_chosen and not job.data.read().has("image"):
            model = compose("train", [f"model={job.model_without_images}", *overrides])["model"]
            job = TrainJob.parse(config | {"model": model})
    run_on_ranks(_train, job, job.trainer)


def _train(job: TrainJob) -> None:
    table = job.data.read()
    searches = [SearchSettings(mode=mode) for mode in job.test_searches]
    for search in searches:  # refuse now, not after days of training
        check_benchmark(benchmark_frames(table, job.data.split)[1], search, job.metrics)
    best = train(table, job, job.output_dir, job.overwrite)
    if searches:
        _test(best, table, searches, job)
    elif ranks.rank() == 0:
        print(_next_step(best, table, job))


def _test(best: Path, table: FrameTable, searches: list[SearchSettings], job: TrainJob) -> None:
    encoder = load_encoder(best, trust_code=runs_code(job.model)).to(job.trainer.device)
    if has_run_pairs(table, job.data.split):
        folder = job.output_dir / "eval-global"
        compare_runs(lambda _: encoder, table, job.data.split, job.loader, folder)
        return
    frames = benchmark_frames(table, job.data.split)
    results = evaluate_each(encoder, *frames, job.output_dir, job.loader, searches, job.metrics)
    for search, evaluation in zip(searches, results, strict=False):
        folder = job.output_dir / f"eval-{search.mode}"
        evaluation.metrics["run"]["encoder_from"] = str(best.absolute())
        evaluation.save(folder)
        print(f"\n{format_metrics(evaluation.metrics)}")
        print(
            f"\nResults are in {folder}; open {write_report(evaluation, folder, ReportSettings())}"
        )


def _next_step(best: Path, table: FrameTable, job: TrainJob) -> str:
    """A command to paste: `eval`, or `export` if the table has no queries to score."""
    settings = [f"checkpoint={best}", *job.data_overrides, f"data.path={job.data.path}"]
    if job.loader.on_unreadable == "skip":
        settings.append("loader.on_unreadable=skip")
    if runs_code(job.model):
        settings.append("trust_code=true")
    try:
        check_benchmark(
            benchmark_frames(table, job.data.split)[1], SearchSettings(), MetricSettings()
        )
    except UserError:
        settings.append(f"output_dir={job.output_dir / 'map'}")
        return f"To make a map with it: pit30m-retrieval export {shlex.join(settings)}"
    if job.metrics.match_radius_m != MetricSettings().match_radius_m:
        settings.append(f"metrics.match_radius_m={job.metrics.match_radius_m:g}")
    settings.append(f"output_dir={job.output_dir / 'eval'}")
    return f"To score it: pit30m-retrieval eval {shlex.join(settings)}"
