"""The whole job on the synthetic city: generate, train, export, localize, refine, score."""

import logging
from pathlib import Path
from typing import Any

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from pit30m_retrieval.config.composing import Request
from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.evaluation.scoring import Scores
from pit30m_retrieval.files.results import (
    check_city,
    check_results,
    remove_results,
    remove_unlisted_frames,
)
from pit30m_retrieval.frames.splits import map_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.jobs import evaluate, export, train
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.report.settings import ReportSettings
from pit30m_retrieval.report.writing import rebuild_report
from pit30m_retrieval.settings import Settings, UserPath
from pit30m_retrieval.simulation.recording import generate_city

log = logging.getLogger(__name__)

_SENSORS = {"camera": "Camera", "lidar": "LiDAR"}
# All of it must fit into five minutes on two cores.
_TRIPS_PER_SPLIT = (4, 1, 2)
_QUERY_SPACING_M = 6.0
_REFINEMENTS = {"camera": {"method": "camera", "candidates": 2}, "lidar": {"method": "lidar"}}
_REPORT = ReportSettings(pictured_queries=40, failure_m=0.5)  # at 2 m, nearly nothing fails


class DemoJob(Settings):
    output_dir: UserPath
    seed: NonNegativeInt
    route_length_m: PositiveFloat | None
    max_steps: PositiveInt | None

    def results_folder(self, label: str) -> Path:
        return self.output_dir / "results" / label.lower().replace(",", "").replace(" ", "-")


def run(job: DemoJob) -> tuple[dict[str, Scores], Path]:
    """Each variant's scores, and the report that compares them."""
    made = ("best.ckpt", "last.ckpt", "settings.json", "map/manifest.json")
    check_city(job.output_dir, "demo", "city", [f"{s}/{name}" for s in _SENSORS for name in made])
    check_results(job.output_dir, "demo")
    log.info("== Driving through a synthetic city")
    city = generate_city(
        job.output_dir / "city",
        job.seed,
        trips_per_split=_TRIPS_PER_SPLIT,
        query_spacing_m=_QUERY_SPACING_M,
        route_length_m=job.route_length_m,
    )
    remove_unlisted_frames(city)
    remove_results(job.output_dir, "demo")
    write_config(job.output_dir, "demo", job)
    table = read_table(city)
    results = {}
    for sensor, title in _SENSORS.items():
        log.info("== Training and scoring the %s encoder", title)
        for variant, settings in _train(table, sensor, job).items():
            label = f"{title}, {variant}"
            results[label] = _score(table, job.results_folder(label), settings)
    maps = [job.output_dir / sensor / "map" for sensor in _SENSORS]
    both = {"database": maps, "refine": {"method": "both", **_REFINEMENTS}}
    results["Both, refined"] = _score(table, job.results_folder("Both, refined"), both)
    shown = [label for label in results if label.endswith((" trained", " refined"))]
    folders = [job.results_folder(label) for label in shown]
    return results, rebuild_report(folders, job.output_dir, _REPORT, shown)


def _train(table: FrameTable, sensor: str, job: DemoJob) -> dict[str, dict[str, Any]]:
    """Train and export. Returns the settings with which each variant is evaluated."""
    folder, stored = job.output_dir / sensor, job.output_dir / sensor / "map"
    shared = {"data": _data(table), "seed": job.seed, "overwrite": True}
    length = {"trainer.max_steps": job.max_steps} if job.max_steps else {}
    preset = {"experiment": f"demo_{sensor}", "output_dir": folder, **length}
    training = train.TrainJob.from_request(Request.from_python("train", (), shared | preset))
    trained = train.run(training)
    exporting = Request("export", (), shared | {"checkpoint": trained.best, "output_dir": stored})
    export.run(export.ExportJob.parse(exporting.compose()))
    start = new_encoder(training.model, job.seed).to(training.trainer.device)
    start.fit_start(frame_sampler(start, map_frames(table), training.loader, job.seed))
    return {
        "untrained": {"checkpoint": start},
        "trained": {"database": stored},
        "trained, with GPS": {"database": stored, "search": "gps"},
        "refined": {"database": stored, "refine": _REFINEMENTS[sensor]},
    }


def _score(table: FrameTable, folder: Path, settings: dict[str, Any]) -> Scores:
    values = {"data": _data(table), "output_dir": folder, "report.enabled": False, **settings}
    config = Request.from_python("eval", (), values).compose()
    note = "The city is synthetic, and its GPS simulated."
    result = evaluate.run(evaluate.EvalJob.parse(config | {"note": note}))
    assert result is not None  # the demo is one process
    return result


def _data(table: FrameTable) -> dict[str, Any]:
    return {"path": table.source, "in_memory": table}
