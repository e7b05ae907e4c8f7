"""Train an encoder, and then score it on the test split if that is asked for."""

import logging
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

from pit30m_retrieval.config.composing import Request, merged
from pit30m_retrieval.config.record import write_config
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.distributed.launch import Hardware, launch
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.evaluate import check_benchmark
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.scoring import Scores
from pit30m_retrieval.files.results import PAGE, check_results, remove_results
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.jobs.evaluate import EvalJob, evaluate_and_save
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.mapping.temporary import MapForm, TemporaryMaps
from pit30m_retrieval.models.checkpoint import read_checkpoint, require_trust
from pit30m_retrieval.models.encoder import build_encoder, runs_code
from pit30m_retrieval.models.reduction import REDUCTION
from pit30m_retrieval.settings import UserPath
from pit30m_retrieval.targets import TARGET, is_dotted
from pit30m_retrieval.training.run.run_folder import claim_folder
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.train import Trained, train

log = logging.getLogger(__name__)

_DEV_RUN_FRAMES = 64  # on each side of a trial's validation


class TrainJob(TrainingSettings):
    data: DataSource
    output_dir: UserPath
    overwrite: bool
    model_without_images: str | None
    test_searches: tuple[Literal["global", "gps"], ...]
    test_map: MapForm = MapForm()

    @classmethod
    def from_request(cls, request: Request, config: dict[str, Any] | None = None) -> Self:
        """Some defaults give way to what the user has set. `config` is the composed request."""
        config = dict(config or request.compose())
        loss = config["loss"] if isinstance(config.get("loss"), dict) else {}
        own_loss = loss.get(TARGET) or is_dotted(loss.get("name")) or callable(loss.get("name"))
        if own_loss and request.names & {"loss.name", f"loss.{TARGET}"}:
            config["loss"] = request.own_values(config, "loss")  # not the triplet's margin too
        job = cls._with_its_model(request, config)
        # With both sensors, Pit30M's rows have the LiDAR's pose, up to 60 ms from the image's.
        chose_sensors = (job.data.model_extra or {}).get("sensors")
        if (
            job.data.reader == "pit30m"
            and not chose_sensors
            and build_encoder(job.model).sensor == "image"
        ):
            return job.model_copy(update={"data": job.data.model_copy(update={"sensors": "image"})})
        return job

    @classmethod
    def _with_its_model(cls, request: Request, config: dict[str, Any]) -> Self:
        job = cls.parse(config)
        if request.names & {"model", "model.encoder"}:
            return job
        if job.init_from and "experiment" not in request.names:
            model = read_checkpoint(job.init_from)["model"]
            require_trust(job.init_from, model, job.trust_code)
            if REDUCTION in model:
                raise UserError(
                    f"{job.init_from} ends in a map's reduction (dim=), which training would "
                    "outdate; start from the checkpoint that the map was made from"
                )
            return cls.parse(config | {"model": merged(model, request.own_values(config, "model"))})
        if job.model_without_images and not job.data.read().has("image"):
            model = request.compose(f"model={job.model_without_images}")["model"]
            return cls.parse(config | {"model": model})
        return job

    def test_job(self, best: Path, table: FrameTable, search: Literal["global", "gps"]) -> EvalJob:
        return EvalJob(
            data=self.data.model_copy(update={"in_memory": table}),
            checkpoint=(best,),
            search=SearchSettings(mode=search),
            metrics=self.metrics,
            loader=self.loader,
            trainer=Hardware(
                **{name: getattr(self.trainer, name) for name in Hardware.model_fields}
            ),
            trust_code=runs_code(self.model),
            output_dir=self.test_folder(search),
            **self.test_map.model_dump(),
        )

    def test_folder(self, search: str) -> Path:
        return self.output_dir / f"eval-{search}"


@dataclass(frozen=True)
class TrainingResult(Trained):
    tests: dict[str, Scores] = field(default_factory=dict)  # by search
    can_be_scored: bool = False  # whether the table has queries with positions


def run(job: TrainJob) -> TrainingResult:
    if not job.trainer.fast_dev_run:
        return launch(partial(_in_own_folder, job), job.trainer)
    small = {"max_queries": _DEV_RUN_FRAMES, "max_map_frames": _DEV_RUN_FRAMES}
    with tempfile.TemporaryDirectory() as folder:
        trial = {
            "output_dir": Path(folder),
            "trainer": job.trainer.model_copy(update={"max_steps": int(job.trainer.fast_dev_run)}),
            "validation": job.validation.model_copy(update=small),
            "logger": {},
            "test_searches": (),
        }
        return launch(partial(_in_own_folder, job.model_copy(update=trial)), job.trainer)


def _in_own_folder(job: TrainJob) -> TrainingResult:
    for mode in job.test_searches:
        check_results(job.test_folder(mode), "eval", PAGE)
    with claim_folder(job.output_dir):
        return _train_and_test(job)


def _begin(job: TrainJob) -> None:
    write_config(job.output_dir, "train", job)
    if job.overwrite:  # these scored the checkpoint that is replaced
        for mode in ("global", "gps"):
            remove_results(job.test_folder(mode), "eval")


def _train_and_test(job: TrainJob) -> TrainingResult:
    table, split = job.data.read(), job.data.split
    for mode in job.test_searches:  # refuse now, not after days of training
        check_benchmark(benchmark_frames(table, split)[1], SearchSettings(mode=mode), job.metrics)
    trained = train(table, job, job.output_dir, job.overwrite, partial(_begin, job), split)
    if not job.trainer.fast_dev_run:
        log.info("The best validation was at step %d: %s", trained.best_step, trained.best)
    tests: dict[str, Scores] = {}
    with TemporaryMaps(job.output_dir, resume=True) as maps:
        for mode in job.test_searches:
            if scores := evaluate_and_save(job.test_job(trained.best, table, mode), maps):
                tests[mode] = scores
    return TrainingResult(**vars(trained), tests=tests, can_be_scored=_can_be_scored(table, job))


def _can_be_scored(table: FrameTable, job: TrainJob) -> bool:
    try:
        check_benchmark(
            benchmark_frames(table, job.data.split)[1], SearchSettings(), MetricSettings()
        )
    except UserError:
        return False
    return True
