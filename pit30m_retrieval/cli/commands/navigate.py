"""Record a gallery of the synthetic city, make its maps, and drive on them."""

import logging
from typing import Any

from pydantic import PositiveFloat, PositiveInt

from pit30m_retrieval.cli.jobs import UserPath, load_or_fit_encoder
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.ranks import choose_device
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.navigation.benchmark import NavigationBenchmark, NavigationSettings
from pit30m_retrieval.evaluation.navigation.city_simulator import CitySimulator
from pit30m_retrieval.evaluation.navigation.rig import Rig, physical_sensors
from pit30m_retrieval.evaluation.printout import align_columns
from pit30m_retrieval.files import write_json
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.refinement.choice import build_refiner, keep_geometry
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.report.figures.navigation import draw_navigation
from pit30m_retrieval.settings import Settings
from pit30m_retrieval.simulation.camera import Camera
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.recording import generate_city

log = logging.getLogger(__name__)

_GALLERY_OVERRUN_M = 10.0  # the last views of a drive still have map frames ahead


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


def run(config: dict[str, Any]) -> None:
    job = NavigateJob.parse(config)
    city = City(job.seed, job.blocks)
    gallery = _record_gallery(city, job)
    used = sorted(physical_sensors(job.sensors))
    localizers = {name: _make_localizer(name, gallery, job) for name in used}
    simulator = CitySimulator(city, Camera(*job.camera.size), Lidar(*job.lidar.size))
    metrics = NavigationBenchmark(Rig(localizers, simulator), job).run()
    write_json(job.output_dir / "metrics.json", metrics)
    draw_navigation(metrics, city, job.output_dir)
    print(_format(metrics))
    print(f"\nResults and figures are in {job.output_dir}")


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
    )
    return read_table(table)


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


def _format(metrics: dict[str, Any]) -> str:
    def figures(result: dict[str, Any]) -> list[str]:
        return [f"{result['failures_per_km']:.1f}", f"{result['mean_error_m']:.2f}"]

    protocol, conditions = metrics["protocol"], metrics["conditions"]
    limits = list(conditions[0]["recall_pct"]) if conditions else []
    table = [["", "failures/km", "error m", *limits]]
    table.append(["odometry alone", *figures(metrics["odometry"]), *["-"] * len(limits)])
    for result in sorted(
        conditions, key=lambda result: protocol["sensors"].index(result["sensor"])
    ):
        label = f"{result['sensor']}, {result['weather']}, light 1/{2 ** result['light_step']}"
        recall = (f"{share:.1f}" for share in result["recall_pct"].values())
        table.append([label.removesuffix(", light 1/1"), *figures(result), *recall])
    for result in metrics["delays"]:
        how = "at capture time" if result["correct_delay"] else "on arrival"
        label = f"{result['sensor']}, {result['delay_s']:g} s late, {how}"
        table.append([label, *figures(result), *["-"] * len(limits)])
    title = (
        f"Synthetic city: {protocol['repeats']} drives of {protocol['route_length_m']:.0f} m each"
    )
    return f"{title}; recall in %\n\n{align_columns(table)}"
