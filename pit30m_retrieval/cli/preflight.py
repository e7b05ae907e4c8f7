"""The mistakes that a login node can find, before a job has waited in the queue."""

from pathlib import Path
from typing import Any

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.access import is_url
from pit30m_retrieval.jobs import evaluate, export, localize, merge_submaps, train
from pit30m_retrieval.models.encoder import build_encoder, runs_code
from pit30m_retrieval.settings import expand_home, flatten
from pit30m_retrieval.targets import is_dotted
from pit30m_retrieval.training.run.trainer import further_arguments

_PARSERS: dict[str, Any] = {
    "train": train.TrainJob.parse,
    "eval": evaluate.EvalJob.parse,
    "export": export.ExportJob.from_config,
    "localize": localize.LocalizeJob.parse,
    "merge_submaps": merge_submaps.MergeJob.parse,
}
_INPUTS = ("data.path", "checkpoint", "database", "descriptors", "init_from")


def check_settings(command: str, config: dict[str, Any]) -> None:
    """It reads no data, and runs none of the user's code."""
    if command not in _PARSERS:
        return
    job = _PARSERS[command](config)
    if isinstance(model := config.get("model"), dict) and not runs_code(model):
        build_encoder(model)
    if isinstance(job, train.TrainJob):
        further_arguments(job)


def check_inputs(config: dict[str, Any]) -> None:
    given = dict(flatten(config))
    if is_dotted(given.get("data.reader")):  # a user's reader may take anything for a path
        del given["data.path"]
    for name in _INPUTS:
        value = given.get(name) or []
        for path in map(str, value if isinstance(value, list) else [value]):
            if not is_url(path) and not expand_home(Path(path)).exists():
                raise UserError(
                    f"{name}={path} does not exist; if only the job will see it, "
                    "add hydra.launcher.setup=[]"
                )
