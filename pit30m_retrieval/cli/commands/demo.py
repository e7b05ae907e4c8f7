"""The whole job on the synthetic city: generate, train, export, localize, refine, score."""

import logging
from pathlib import Path
from typing import Any

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from pit30m_retrieval.cli.hydra_app import compose
from pit30m_retrieval.cli.jobs import UserPath
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.evaluation.evaluate import evaluate
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.printout import format_rows, reference_rows
from pit30m_retrieval.evaluation.scoring import Evaluation, score
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.drives import Answers, combine, localize_drives
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.refinement.choice import build_refiner
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.report.settings import ReportSettings
from pit30m_retrieval.report.writing import rebuild_report, write_report
from pit30m_retrieval.settings import Settings
from pit30m_retrieval.simulation.recording import generate_city
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.train import train

log = logging.getLogger(__name__)

_SENSORS = {"camera": "Camera", "lidar": "LiDAR"}
# All of it must fit into five minutes on two cores.
_TRIPS_PER_SPLIT = (4, 1, 2)
_QUERY_SPACING_M = 6.0
_REFINEMENTS: dict[str, dict[str, Any]] = {
    "camera": {"method": "camera", "candidates": 2},
    "lidar": {"method": "lidar"},
}
_REPORT = ReportSettings(pictured_queries=40, failure_m=0.5)  # at 2 m, nearly nothing fails


class DemoJob(Settings):
    output_dir: UserPath
    seed: NonNegativeInt
    route_length_m: PositiveFloat | None
    max_steps: PositiveInt | None


def run(config: dict[str, Any]) -> None:
    job = DemoJob.parse(config)
    log.info("== Driving through a synthetic city")
    city = generate_city(
        job.output_dir / "city",
        job.seed,
        trips_per_split=_TRIPS_PER_SPLIT,
        query_spacing_m=_QUERY_SPACING_M,
        route_length_m=job.route_length_m,
    )
    table = read_table(city)
    queries = benchmark_frames(table)[1]
    results: dict[str, Evaluation] = {}
    refined = []
    for sensor, title in _SENSORS.items():
        log.info("== Training and scoring the %s encoder", title)
        scored, answers = _train_and_score(table, sensor, job)
        results |= {f"{title}, {variant}": result for variant, result in scored.items()}
        refined.append(answers)
    localizers = [answers.localizers[0] for answers in refined]
    fused = combine(localizers, [answers.estimates for answers in refined], queries)
    results["Both, refined"] = score(fused, queries, MetricSettings())

    metrics = results["Camera, trained"].metrics
    print(
        f"\nSynthetic city with simulated GPS: {len(queries)} test queries, "
        f"{metrics['counts']['map_frames']} map frames\n"
    )
    rows = {label: result.metrics["all"]["method"] for label, result in results.items()}
    print(format_rows(rows | reference_rows(metrics["all"])))
    print(f"\nThe city's frame table, checkpoints, maps and results are in {job.output_dir}")
    print(f"Open the report: {_report(results, job.output_dir)}")


def _preset(sensor: str, job: DemoJob) -> TrainingSettings:
    overrides = [f"experiment=demo_{sensor}", f"seed={job.seed}"]
    if job.max_steps:
        overrides.append(f"trainer.max_steps={job.max_steps}")
    config = compose("train", overrides)
    return TrainingSettings.parse({name: config[name] for name in TrainingSettings.model_fields})


def _train_and_score(
    table: FrameTable, sensor: str, job: DemoJob
) -> tuple[dict[str, Evaluation], Answers]:
    """Each variant's evaluation, and the refined answers."""
    map_frames, queries = benchmark_frames(table)
    settings, folder = _preset(sensor, job), job.output_dir / sensor
    loader, device, anywhere = settings.loader, settings.trainer.device, SearchSettings()
    start = new_encoder(settings.model, settings.seed).to(device)
    start.fit_start(frame_sampler(start, map_frames, loader, settings.seed))  # as training does
    untrained = evaluate(start, map_frames, queries, folder, loader, anywhere, settings.metrics)
    encoder = load_encoder(train(table, settings, folder, overwrite=True)).to(device)
    database = export_map(encoder, map_frames, folder / "map", loader, overwrite=True)
    assert untrained is not None and database is not None  # the demo is one process
    results = {"untrained": untrained}
    for variant, search, refiner in (
        ("trained", anywhere, None),
        ("trained, with GPS", SearchSettings(mode="gps"), None),
        ("refined", anywhere, build_refiner(_REFINEMENTS[sensor], database)),
    ):
        answers = localize_drives([Localizer(database, encoder, search, refiner)], queries, loader)
        results[variant] = score(answers, queries, settings.metrics)
    return results, answers


def _report(results: dict[str, Evaluation], output_dir: Path) -> Path:
    folders = {}
    for label, evaluation in results.items():
        folder = output_dir / "results" / label.lower().replace(",", "").replace(" ", "-")
        evaluation.metrics["run"]["note"] = "The city is synthetic, and its GPS simulated."
        evaluation.save(folder)
        write_report(evaluation, folder, ReportSettings(enabled=False))
        if label.endswith((" trained", " refined")):
            folders[label] = folder
    return rebuild_report(list(folders.values()), output_dir, _REPORT, list(folders))
