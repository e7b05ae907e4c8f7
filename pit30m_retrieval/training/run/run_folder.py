"""A run's folder: its two checkpoints, and whether it may be resumed or replaced."""

import json
import logging
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pit30m_retrieval.distributed import ranks, slurm
from pit30m_retrieval.distributed.sharing import on_first_rank
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import explain_full_disk
from pit30m_retrieval.files.lock import hold_lock
from pit30m_retrieval.files.results import check_results
from pit30m_retrieval.frames.splits import TrainingFrames
from pit30m_retrieval.models.checkpoint import read_checkpoint, save_checkpoint
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.settings import as_plain, flatten
from pit30m_retrieval.training.run.identity import first_difference, run_identity
from pit30m_retrieval.training.settings import TrainingSettings

log = logging.getLogger(__name__)

_LOCK_NAME = ".training.lock"


@contextmanager
def claim_folder(path: Path) -> Iterator[None]:
    """Keep other trainings out. All ranks enter, and the first holds the lock for them."""
    check_results(path, "train")
    busy = f"another training is at work in {path}; stop it, or choose another output_dir"
    with explain_full_disk(path), ExitStack() as stack:
        lock = hold_lock(path / _LOCK_NAME, busy, slurm.lock_wait_s())
        on_first_rank(lambda: stack.enter_context(lock))
        yield


class RunFolder:
    def __init__(self, path: Path, settings: TrainingSettings, frames: TrainingFrames) -> None:
        self.path = path
        self.best = path / "best.ckpt"
        self.last = path / "last.ckpt"
        self.scratch = path / ".validation"
        self.run_id = uuid.uuid4().hex[:12]
        self.callback_settings = as_plain(settings.callbacks)
        self._identity = run_identity(settings, frames)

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
        # A model's setting that the run left out still stands, at its default, in the checkpoint.
        model = {k: v for k, v in flatten(content["model"], "model.") if k in self._identity}
        saved = model | self._released_settings() | content["training"]["identity"]
        if changed := first_difference(saved, self._identity):
            raise UserError(f"{self.path} holds a run that differs in {changed}; {remedy}")
        if (before := content["training"].get("ranks")) not in (None, ranks.world_size()):
            log.warning(
                "this run had %d devices and now has %d, which changes the tuples in a step",
                *(before, ranks.world_size()),
            )
        self.run_id = content["training"].get("run_id", self.run_id)
        return content

    def remove_leftovers(self) -> None:
        """What validation, or a kill in the middle of a write, has left."""
        if ranks.rank() == 0:
            for temporary_map in self.scratch.glob(".map-*.partial"):
                shutil.rmtree(temporary_map, ignore_errors=True)
            with suppress(OSError):
                self.scratch.rmdir()
            for checkpoint in (self.best, self.last):
                for partial in self.path.glob(f".{checkpoint.name}.*.partial"):
                    partial.unlink()

    def save_best(self, encoder: Encoder) -> None:
        if ranks.rank() == 0:
            save_checkpoint(self.best, encoder)

    def save_last(self, encoder: Encoder, **training: Any) -> None:
        if ranks.rank() == 0:
            origin = {
                "identity": self._identity,
                "callback_settings": self.callback_settings,
                "run_id": self.run_id,
                "job_id": slurm.job_id(),
                "ranks": ranks.world_size(),
            }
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

    def _released_settings(self) -> dict[str, Any]:
        """Version 0.1 kept these beside `last.ckpt`, and not in it."""
        try:
            saved = dict(flatten(json.loads((self.path / "settings.json").read_bytes())))
        except (OSError, ValueError, AttributeError):
            saved = self._identity
        names = ("trainer.accumulate_grad_batches", "trainer.precision", "validation.every_steps")
        return {name: saved.get(name, self._identity[name]) for name in names}
