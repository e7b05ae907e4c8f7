"""The LightningModule. It runs under our `train`, and under a user's own Trainer."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from pit30m_retrieval.datamodules.stream import FrameBatch
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.models.checkpoint import LIGHTNING_KEY, heading
from pit30m_retrieval.models.encoder import Encoder, SampleFrames, upload
from pit30m_retrieval.training.health import batch_statistics
from pit30m_retrieval.training.loss import Tuples, mean_or_zero, pair_up
from pit30m_retrieval.training.schedule import (
    RunState,
    build_optimizer,
    build_scheduler,
    learning_rate,
)
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.validation import Validator

_SPARE_FRAMES = 8  # a few, in case some cannot be read


class RetrievalModule(LightningModule):
    def __init__(
        self,
        encoder: Encoder,
        loss: Callable[[Tuples], torch.Tensor],
        source: TupleSource | None,
        validator: Validator,
        sample: SampleFrames,
        settings: TrainingSettings,
    ) -> None:
        """An encoder without weights to learn has no `source` of tuples."""
        super().__init__()
        self.encoder = encoder
        self.loss = loss
        self.source = source
        self.validator = validator
        self.sample = sample
        self.settings = settings
        self.state = RunState()
        self.scheduler: LRScheduler | None = None
        self.validation: dict[str, float] = {}  # the latest
        self.started = settings.init_from is not None  # whether the start needs no more fitting
        self.scratch: Path | None = None  # for validation's map; by default the Trainer's folder
        self.supervised = False  # by `train`, which writes the logs and keeps the best weights
        self._validated = (encoder,)  # in a tuple, or torch would train and save the copy too
        self._compiled: Callable[[torch.Tensor], torch.Tensor] | None = None
        self._base_rates: list[float] = []
        self._saved_scheduler: dict[str, Any] | None = None

    @property
    def _to_loggers(self) -> bool | None:
        """None leaves it to Lightning."""
        return False if self.supervised else None

    @property
    def steps_per_epoch(self) -> float:
        batches_per_step = self.settings.trainer.accumulate_grad_batches * ranks.world_size()
        anchors = len(self.source.anchors) if self.source else 0
        return anchors / (batches_per_step * self.settings.tuples.per_batch)

    @property
    def validated(self) -> Encoder:
        """The encoder of the latest validation."""
        return self._validated[0]

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        descriptors: torch.Tensor = self.encoder(inputs).float()
        return descriptors

    def configure_optimizers(self) -> Any:
        optimizer = build_optimizer(
            self.settings.optimizer, *map(_learned, (self.encoder, self.loss))
        )
        self._base_rates = [group["lr"] for group in optimizer.param_groups]
        self.scheduler = build_scheduler(self.settings.scheduler, optimizer)
        if self.scheduler is None or isinstance(self.scheduler, ReduceLROnPlateau):
            return optimizer
        each_step = {"scheduler": self.scheduler, "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": each_step}

    def fit_start(self) -> None:
        if not self.started:
            self.encoder.fit_start(self.sample)
            if not self.encoder.learns:
                self.encoder.fit_finish(self.sample)
            ranks.share_tensors(self.encoder.state_dict().values())
            self.started = True

    def on_fit_start(self) -> None:
        self.fit_start()

    def on_fit_end(self) -> None:
        if not self.supervised:
            self.encoder.fit_finish(self.sample)

    def on_train_start(self) -> None:
        if self.settings.trainer.compile:  # a function, so that the weights keep their names
            self._compiled = torch.compile(self.forward)
        if self.scheduler and self._saved_scheduler:
            self.scheduler.load_state_dict(self._saved_scheduler)
        self._set_learning_rate()

    def training_step(self, batch: FrameBatch) -> dict[str, Any]:
        loss, statistics = self._loss_of(batch)
        # Lightning takes a good part of a small network's step to log them all.
        is_due = (self.trainer.global_step + 1) % self.settings.trainer.log_every_steps == 0
        logged = {"loss": loss, **(statistics if is_due or not self.supervised else {})}
        named = {f"train/{name}": value for name, value in logged.items()}
        self.log_dict(named, logger=self._to_loggers, batch_size=len(batch.rows))
        return {"loss": loss, "statistics": statistics}

    def backward(self, loss: torch.Tensor, *arguments: Any, **options: Any) -> None:
        with _tf32(self.settings.trainer.tf32):
            super().backward(loss, *arguments, **options)

    def on_train_end(self) -> None:
        self._compiled = None  # it cannot be pickled

    def on_train_batch_end(self, *_: Any) -> None:
        self._set_learning_rate()

    def validation_step(self, *_: Any) -> None:
        self.validate()
        named = {f"val/{name}": value for name, value in self.validation.items()}
        self.log_dict(named, logger=self._to_loggers, batch_size=1)

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._set_learning_rate()

    def validate(self) -> None:
        self.fit_start()
        ranks.share_tensors(self.encoder.buffers())  # batch statistics differ between ranks
        scratch = self.scratch or Path(self.trainer.default_root_dir)
        with torch.autocast(self.encoder.device.type, enabled=False):  # as `eval` runs it
            self._validated = (self.finished(self.encoder),)
            self.validation = self.validator(self.validated, scratch)
        if self.supervised or (self.trainer.state.fn == "fit" and not self.trainer.sanity_checking):
            optimizer = self.settings.optimizer
            patience_steps = optimizer.patience_epochs * self.steps_per_epoch
            self.state.record_validation(
                self.validation["score"], optimizer.patience, patience_steps
            )
            if isinstance(self.scheduler, ReduceLROnPlateau) and self.state.step:
                self.scheduler.step(self.validation["score"])

    def finished(self, encoder: Encoder) -> Encoder:
        """The encoder as it would be used: a copy with its whitening fitted, if it has one."""
        if not encoder.learns or type(encoder).fit_finish is Encoder.fit_finish:
            return encoder
        finished = copy.deepcopy(encoder)
        finished.fit_finish(self.sample)
        ranks.share_tensors(finished.buffers())
        return finished

    def predict_step(self, batch: FrameBatch) -> torch.Tensor:
        """The descriptors of the batch's readable frames."""
        batch.check(self.settings.loader)
        descriptors: torch.Tensor = self(batch.inputs)
        return descriptors

    def run_state(self) -> dict[str, Any]:
        """What resuming needs besides the weights and the optimizer."""
        scheduler = self.scheduler.state_dict() if self.scheduler else None
        return {"state": asdict(self.state), "scheduler": scheduler}

    def load_run_state(self, saved: dict[str, Any]) -> None:
        self.state, self.started = RunState(**saved["state"]), True
        self._saved_scheduler = saved.get("scheduler")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[LIGHTNING_KEY] = heading(self.encoder) | self.run_state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.load_run_state(checkpoint[LIGHTNING_KEY])

    def _set_learning_rate(self) -> None:
        """For the next step, unless a scheduler of the user's does that."""
        self.state.step = self.trainer.global_step
        if self.scheduler is not None:
            return
        total_steps = self.trainer.max_steps
        if total_steps < 0:  # a user's Trainer that counts epochs
            total_steps = int(min(self.trainer.estimated_stepping_batches, 2**62))
        done = self.state.share_done(total_steps, self.settings.trainer.max_minutes)
        rate = learning_rate(self.settings.optimizer, self.state, done)
        groups = self.trainer.optimizers[0].param_groups
        for group, base_rate in zip(groups, self._base_rates, strict=False):
            group["lr"] = rate * (base_rate / self.settings.optimizer.lr)

    def _loss_of(self, batch: FrameBatch) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        assert self.source is not None
        batch.check(self.settings.loader)
        size = self.source.tuple_size
        in_whole_tuple = np.repeat(batch.readable.reshape(-1, size).all(axis=1), size)
        if not in_whole_tuple.any():
            # Other ranks wait for a gradient of every parameter.
            zero = torch.stack([parameter.sum() * 0 for parameter in self.parameters()]).sum()
            if any(isinstance(layer, torch.nn.SyncBatchNorm) for layer in self.modules()):
                zero = zero + self(next(self.sample(_SPARE_FRAMES))).sum() * 0  # and at each norm
            return zero, {"active_share": torch.zeros_like(zero)}
        inputs = batch.inputs
        if batch.problems:
            inputs = inputs[upload(np.flatnonzero(in_whole_tuple[batch.readable]), inputs.device)]
        with _tf32(self.settings.trainer.tf32):  # a loss tells close distances apart, so not there
            descriptors = (self._compiled or self)(inputs)
        with torch.autocast(self.device.type, enabled=False):
            tuples = pair_up(self.source, descriptors, batch, in_whole_tuple)
            terms = self.loss(tuples).reshape(-1)
            return mean_or_zero(terms), batch_statistics(tuples, terms)


@contextmanager
def _tf32(wanted: bool) -> Iterator[None]:
    if not wanted:  # what the user has told torch then stands
        yield
        return
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        yield
    finally:
        matmul.fp32_precision = before


def _learned(part: object) -> list[torch.nn.Parameter]:
    parameters = part.parameters() if isinstance(part, torch.nn.Module) else ()
    return [parameter for parameter in parameters if parameter.requires_grad]
