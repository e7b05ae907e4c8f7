import shlex
from typing import Any

from pit30m_retrieval import ranks
from pit30m_retrieval.cli.hydra_app import compose, typed_overrides
from pit30m_retrieval.cli.jobs import UserPath, run_on_ranks
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.train import train


class TrainJob(TrainingSettings):
    data: DataSource
    output_dir: UserPath
    overwrite: bool
    model_without_images: str | None


def run(config: dict[str, Any]) -> None:
    job = TrainJob.parse(config)
    if job.model_without_images:
        overrides = typed_overrides()
        model_was_chosen = any(override.startswith("model=") for override in overrides)
        if not model_was_chosen and not job.data.read().has("image"):
            model = compose("train", [f"model={job.model_without_images}", *overrides])["model"]
            job = TrainJob.parse(config | {"model": model})
    run_on_ranks(_train, job, job.trainer)


def _train(job: TrainJob) -> None:
    best = train(job.data.read(), job, job.output_dir, job.overwrite)
    if ranks.rank() == 0:
        reader = [] if job.data.reader == "table" else [f"data={job.data.reader}"]
        settings = [f"checkpoint={best}", *reader, f"data.path={job.data.path}"]
        settings.append(f"output_dir={job.output_dir / 'eval'}")
        print("To score it:", shlex.join(["pit30m-retrieval", "eval", *settings]))
