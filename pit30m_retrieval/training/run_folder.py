"""A run's folder: its two checkpoints, and whether it may be resumed or replaced."""

import hashlib
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pit30m_retrieval.distributed import ranks, slurm
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.checkpoint import read_checkpoint, save_checkpoint
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.training.settings import TrainingSettings

# With any of these changed it is another run. Length, hardware and logging may change.
_DEFINING = {"model", "loss", "seed", "tuples", "augment", "mining", "optimizer", "metrics"}


class RunFolder:
    def __init__(self, path: Path, settings: TrainingSettings, frames: FrameTable) -> None:
        self.path = path
        self.best = path / "best.ckpt"
        self.last = path / "last.ckpt"
        self.scratch = path / ".validation"
        self.run_id = uuid.uuid4().hex[:12]
        self._identity = dict(_flatten(settings.model_dump(mode="json", include=_DEFINING)))
        for name in ("max_queries", "max_map_frames"):  # scores would no longer compare
            self._identity[f"validation.{name}"] = getattr(settings.validation, name)
        self._identity["the training frames"] = hashlib.sha256(frames.xy.tobytes()).hexdigest()

    def find_unfinished(self, overwrite: bool = False) -> dict[str, Any] | None:
        """The `last.ckpt` of this same run, if there is one. Another run's files are refused."""
        if overwrite and not self._was_written_by_this_job():
            return None
        remedy = "choose another output_dir, or replace it with overwrite=true"
        if not self.last.exists():
            if self.best.exists():
                raise UserError(f"{self.best} exists, with no last.ckpt to resume; {remedy}")
            return None
        content = read_checkpoint(self.last)
        if not content["training"]:
            raise UserError(f"{self.last} holds no training state to resume; {remedy}")
        # Only the saved keys are compared, so that a later release may add settings.
        saved = content["training"]["identity"]
        if changed := [key for key, value in saved.items() if self._identity.get(key) != value]:
            raise UserError(f"{self.path} holds a run that differs in {changed[0]}; {remedy}")
        self.run_id = content["training"].get("run_id", self.run_id)
        return content

    def remove_leftovers(self) -> None:
        """What validation, or a kill in the middle of a write, has left."""
        if ranks.rank() == 0:
            shutil.rmtree(self.scratch, ignore_errors=True)
            for checkpoint in (self.best, self.last):
                for partial in self.path.glob(f".{checkpoint.name}.*.partial"):
                    partial.unlink()

    def save_best(self, encoder: Encoder) -> None:
        if ranks.rank() == 0:
            save_checkpoint(self.best, encoder)

    def save_last(self, encoder: Encoder, **training: Any) -> None:
        if ranks.rank() == 0:
            origin = {"identity": self._identity, "run_id": self.run_id, "job_id": slurm.job_id()}
            save_checkpoint(self.last, encoder, origin | training)

    def _was_written_by_this_job(self) -> bool:
        """A requeued job repeats its `overwrite=true`, which must not undo its own work."""
        if not slurm.may_be_requeued():
            return False
        try:
            training = read_checkpoint(self.last)["training"] or {}
        except UserError:  # missing or damaged
            return False
        return bool(training.get("job_id", "") == slurm.job_id())


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
