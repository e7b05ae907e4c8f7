"""Record a gallery of the synthetic city, make its maps, and drive on them."""

import json
import logging
from collections import UserDict
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import PositiveFloat, PositiveInt

from pit30m_retrieval import __version__
from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.transaction import remove_map
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.ranks import choose_device
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.navigation.benchmark import NavigationBenchmark, NavigationSettings
from pit30m_retrieval.evaluation.navigation.city_simulator import CitySimulator
from pit30m_retrieval.evaluation.navigation.rig import Rig, physical_sensors
from pit30m_retrieval.files import write_json
from pit30m_retrieval.files.results import (
    check_city,
    check_results,
    remove_results,
    remove_unlisted_frames,
)
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.refinement.apply import may_fork
from pit30m_retrieval.localization.refinement.choice import build_refiner, keep_geometry
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.encoders import load_or_fit_encoder
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.checkpoint import fingerprint
from pit30m_retrieval.report.figures.navigation import draw_navigation
from pit30m_retrieval.settings import Settings, UserPath
from pit30m_retrieval.simulation.camera import Camera
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.recording import generate_city

log = logging.getLogger(__name__)

_GALLERY_OVERRUN_M = 10.0  # the last views of a drive still have map frames ahead
_LAPS_NAME = "navigation.partial.json"


class SensorSettings(Settings):
    checkpoint: UserPath | None
    model: dict[str, Any]
    refine: dict[str, Any]
    size: tuple[PositiveInt, PositiveInt]


class NavigateJob(NavigationSettings):
    output_dir: UserPath
    blocks: tuple[PositiveInt, PositiveInt]
    gallery_spacing_m: PositiveFloat
    candidates: PositiveInt
    trust_code: bool
    camera: SensorSettings
    lidar: SensorSettings


def run(job: NavigateJob) -> dict[str, Any]:
    used = sorted(physical_sensors(job.sensors))
    check_results(job.output_dir, "navigate")
    check_city(
        job.output_dir, "navigate", "gallery", [f"{name}-map/manifest.json" for name in used]
    )
    city = City(job.seed, job.blocks)
    gallery = _record_gallery(city, job)
    localizers = {name: _make_localizer(name, gallery, job) for name in used}
    simulator = CitySimulator(city, Camera(*job.camera.size), Lidar(*job.lidar.size))
    laps = _SavedLaps(job.output_dir / _LAPS_NAME, _identity(job, localizers))
    fork = all(map(_stays_on_cpu, localizers.values()))
    metrics = NavigationBenchmark(Rig(localizers, simulator), job).run(laps, fork)
    remove_results(job.output_dir, "navigate")
    for unused in {"camera", "lidar"}.difference(used):
        _remove_earlier_map(job.output_dir / f"{unused}-map", gallery)
    write_json(job.output_dir / "metrics.json", metrics)
    draw_navigation(metrics, city, job.output_dir)
    write_config(job.output_dir, "navigate", job)
    laps.path.unlink()
    return metrics


class _SavedLaps(UserDict[str, Any]):
    """The finished laps, in a file. One of other settings, or a damaged one, is started anew."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        super().__init__()
        self.path, self._settings = path, settings
        with suppress(OSError, ValueError, LookupError, TypeError):
            if (saved := json.loads(path.read_bytes()))["settings"] == settings:
                self.data.update(saved["laps"])

    def __setitem__(self, name: str, result: Any) -> None:
        super().__setitem__(name, result)
        write_json(self.path, {"settings": self._settings, "laps": self.data})


def _identity(job: NavigateJob, localizers: dict[str, Localizer]) -> dict[str, Any]:
    """All that a lap depends on. The settings that only choose the laps may change."""
    grid = {"output_dir", "sensors", "light_steps", "weathers", "delays_s", "repeats"}
    weights = {
        name: fingerprint(one.encoder)
        for name, one in localizers.items()
        if one.encoder and getattr(job, name).checkpoint
    }
    return job.model_dump(mode="json", exclude=grid) | {"weights": weights, "version": __version__}


def _stays_on_cpu(localizer: Localizer) -> bool:
    on_cpu = localizer.encoder is not None and localizer.encoder.device.type == "cpu"
    return on_cpu and (localizer.refiner is None or may_fork(localizer.refiner))


def _record_gallery(city: City, job: NavigateJob) -> FrameTable:
    lap_m = city.route.length_m
    table = generate_city(
        job.output_dir / "gallery",
        job.seed,
        trips_per_split=(1, 0, 0),
        spacing_m=job.gallery_spacing_m,
        route_length_m=min((job.route_length_m or lap_m) + _GALLERY_OVERRUN_M, lap_m),
        blocks=job.blocks,
        image_size=job.camera.size,
        lidar_size=job.lidar.size,
        camera_yaw_deg=job.camera_yaw_deg,
    )
    remove_unlisted_frames(table)
    return read_table(table)


def _remove_earlier_map(folder: Path, gallery: FrameTable) -> None:
    """Only one that was made from an earlier gallery in the same place."""
    with suppress(UserError):
        if Database.open(folder).frames_at([0]).row(0).get("lidar") == gallery.row(0)["lidar"]:
            remove_map(folder)


def _make_localizer(name: str, gallery: FrameTable, job: NavigateJob) -> Localizer:
    log.info("Making the %s map of %d frames", name, len(gallery))
    own: SensorSettings = getattr(job, name)
    loader, device = LoaderSettings(), choose_device("auto")
    encoder = load_or_fit_encoder(
        own.checkpoint, own.model, gallery, loader, device, job.seed, job.trust_code
    )
    sensor = "image" if name == "camera" else "lidar"
    if encoder.sensor != sensor or own.refine["method"] not in (name, "none"):
        raise UserError(f"the encoder and refinement under {name}. must be for the {name}")
    database = export_map(encoder, gallery, job.output_dir / f"{name}-map", loader, overwrite=True)
    assert database is not None  # this is one process
    database = keep_geometry(own.refine, database)
    search = SearchSettings(candidates=job.candidates)
    return Localizer(database, encoder, search, build_refiner(own.refine, database))
