"""A run's folder: its two checkpoints, and whether it may be resumed or replaced."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pit30m_retrieval import ranks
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
        self._identity = dict(_flatten(settings.model_dump(mode="json", include=_DEFINING)))
        self._identity["the training frames"] = hashlib.sha256(frames.xy.tobytes()).hexdigest()

    def find_unfinished(self) -> dict[str, Any] | None:
        """The `last.ckpt` of this same run, if there is one. Another run's files are refused."""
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
        return content

    def save_best(self, encoder: Encoder) -> None:
        if ranks.rank() == 0:
            save_checkpoint(self.best, encoder)

    def save_last(self, encoder: Encoder, **training: Any) -> None:
        if ranks.rank() == 0:
            save_checkpoint(self.last, encoder, {"identity": self._identity, **training})


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
