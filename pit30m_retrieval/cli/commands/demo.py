"""The whole job on the synthetic city: generate, train, export, localize, score."""

import logging
from pathlib import Path
from typing import Any

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from pit30m_retrieval.cli.hydra_app import compose
from pit30m_retrieval.cli.jobs import UserPath
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.evaluation.evaluate import evaluate
from pit30m_retrieval.evaluation.printout import format_rows, reference_rows
from pit30m_retrieval.evaluation.scoring import score
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.drives import localize_drives
from pit30m_retrieval.localization.export import export_map
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.settings import Settings
from pit30m_retrieval.simulation.recording import generate_city
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.train import train

log = logging.getLogger(__name__)

_SENSORS = {"camera": "Camera", "lidar": "LiDAR"}


class DemoJob(Settings):
    output_dir: UserPath
    seed: NonNegativeInt
    route_length_m: PositiveFloat | None
    max_steps: PositiveInt | None


def run(config: dict[str, Any]) -> None:
    job = DemoJob.parse(config)
    log.info("== Driving through a synthetic city")
    city = generate_city(job.output_dir / "city", job.seed, route_length_m=job.route_length_m)
    table = read_table(city)
    results: dict[str, Any] = {}
    for sensor, title in _SENSORS.items():
        log.info("== Training and scoring the %s encoder", title)
        scored = _train_and_score(table, _preset(sensor, job), job.output_dir / sensor)
        results |= {f"{title}, {variant}": metrics for variant, metrics in scored.items()}

    metrics = next(iter(results.values()))
    counts = metrics["counts"]
    print(
        f"\nSynthetic city with simulated GPS: {counts['queries']} test queries, "
        f"{counts['map_frames']} map frames\n"
    )
    rows = {label: result["all"]["method"] for label, result in results.items()}
    print(format_rows(rows | reference_rows(metrics["all"])))
    print(f"\nThe city's frame table, checkpoints, maps and results are in {job.output_dir}")


def _preset(sensor: str, job: DemoJob) -> TrainingSettings:
    overrides = [f"experiment=demo_{sensor}", f"seed={job.seed}"]
    if job.max_steps:
        overrides.append(f"trainer.max_steps={job.max_steps}")
    config = compose("train", overrides)
    return TrainingSettings.parse({name: config[name] for name in TrainingSettings.model_fields})


def _train_and_score(table: FrameTable, settings: TrainingSettings, folder: Path) -> dict[str, Any]:
    map_frames, queries = benchmark_frames(table)
    loader, device = settings.loader, settings.trainer.device
    start = new_encoder(settings.model, settings.seed).to(device)
    start.fit_start(frame_sampler(start, map_frames, loader, settings.seed))  # as training does
    untrained = evaluate(
        start, map_frames, queries, folder, loader, SearchSettings(), settings.metrics
    )
    encoder = load_encoder(train(table, settings, folder, overwrite=True)).to(device)
    database = export_map(encoder, map_frames, folder / "map", loader, overwrite=True)
    assert untrained is not None and database is not None  # the demo is one process
    results = {"untrained": untrained.metrics}
    for variant, search in (
        ("trained", SearchSettings()),
        ("trained, with GPS", SearchSettings(mode="gps")),
    ):
        localizer = Localizer(database, encoder, search)
        evaluation = score(localize_drives([localizer], queries, loader), queries, settings.metrics)
        evaluation.save(folder / f"eval-{search.mode}")
        results[variant] = evaluation.metrics
    return results
