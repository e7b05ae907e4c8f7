"""The commands as Python calls. `docs/how-to/python.md` says how their settings are written."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pit30m_retrieval.config.composing import Request
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.scoring import Scores
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.jobs import evaluate as evaluating
from pit30m_retrieval.jobs import export as exporting
from pit30m_retrieval.jobs import train as training
from pit30m_retrieval.targets import TARGET
from pit30m_retrieval.training.assembly import assemble, choose_frames, starting_encoder

if TYPE_CHECKING:
    from pit30m_retrieval.datamodules.datamodule import FrameDataModule
    from pit30m_retrieval.training.module import RetrievalModule

AnyPath = str | os.PathLike[str]
Data = FrameTable | AnyPath | Mapping[str, Any]


def train(
    data: Data, output_dir: AnyPath | None = None, overrides: Sequence[str] = (), **settings: Any
) -> training.TrainingResult:
    """Train an encoder, or resume the run that `output_dir` holds.

    Args:
        data: a frame table or its path, or settings such as `{"reader": "kitti", "path": ...}`.
        output_dir: where the checkpoints and logs go.
        overrides: settings as on the command line, such as `["optimizer.lr=0.01"]`.
        **settings: the same as keywords, such as `experiment="smoke"` or `trainer={"devices": 2}`.
            `loss`, `callbacks` and `logger` may be objects; `optimizer` and `scheduler`, classes.

    Returns:
        `best` (the checkpoint, for which the result also stands as a path), `best_score`,
        `best_step`, and in `tests` the scores of each of `test_searches`.
    """
    request = _request("train", data, output_dir, overrides, settings)
    return training.run(training.TrainJob.from_request(request))


def evaluate(
    data: Data, output_dir: AnyPath | None = None, overrides: Sequence[str] = (), **settings: Any
) -> Scores | None:
    """Localize a table's queries against its map, and score the answers.

    Args:
        data: as for `train`.
        output_dir: where the metrics, predictions and report go. Without it, nothing is written.
        overrides: settings as on the command line.
        **settings: one of `checkpoint` (a path or an encoder), `model` and `database`, and any
            others, such as `search="gps"` or `refine="lidar"`.

    Returns:
        `metrics`, as in `metrics.json`, and `predictions`, an Arrow table. Of the processes that
        torchrun or SLURM started, all but the first get None.
    """
    config = _request("eval", data, output_dir, overrides, settings).compose()
    is_named = output_dir is not None or any(one.startswith("output_dir=") for one in overrides)
    return evaluating.run(
        evaluating.EvalJob.parse(config if is_named else config | {"output_dir": None})
    )


def export_map(
    data: Data, output_dir: AnyPath | None = None, overrides: Sequence[str] = (), **settings: Any
) -> Database | None:
    """Embed a table's map frames, and store them as a database for `Localizer.open`.

    Args:
        data: as for `train`.
        output_dir: the database's folder.
        overrides: settings as on the command line.
        **settings: one of `checkpoint` (a path or an encoder), `model` and `descriptors`, and any
            others, such as `refine="lidar"` or `append=True`.

    Returns:
        The open database; or None where another rank or shard stores it.
    """
    config = _request("export", data, output_dir, overrides, settings).compose()
    exported = exporting.run(exporting.ExportJob.from_config(config))
    return exported.database if exported else None


def lightning_modules(
    data: Data, overrides: Sequence[str] = (), **settings: Any
) -> tuple["RetrievalModule", "FrameDataModule"]:
    """The LightningModule and the datamodule that `train` would use, for a Trainer of your own.

    The arguments are those of `train`. Its `trainer`, `callbacks` and `logger` have no effect here.
    """
    job = training.TrainJob.from_request(_request("train", data, None, overrides, settings))
    frames = choose_frames(job.data.read(), job, job.data.split)
    module, datamodule = assemble(starting_encoder(job, frames.train), frames, job)
    if datamodule is None:
        raise UserError(f"model={module.encoder.name} has no weights to learn; choose another")
    return module, datamodule


def _request(
    command: str,
    data: Data,
    output_dir: AnyPath | None,
    overrides: Sequence[str],
    settings: dict[str, Any],
) -> Request:
    if isinstance(data, FrameTable):
        data = {"path": data.source, "in_memory": data}
    values = {"data": data if isinstance(data, Mapping) else {"path": data}, **settings}
    if output_dir is not None:
        values["output_dir"] = output_dir
    for name in ("optimizer", "scheduler"):
        if callable(values.get(name)):
            values[name] = {TARGET: values[name]}
    if isinstance(values.get("database"), Database):
        values["database"] = values["database"].path
    return Request.from_python(command, overrides, values)
