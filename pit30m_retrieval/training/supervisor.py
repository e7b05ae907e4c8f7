"""Everything between the gradient steps: the rate, logs, validation and checkpoints.

To Lightning a run is one long epoch that starts at step 0. Its true position is `RunState`, saved
in our own format, so resuming does not depend on Lightning's version or its loop counters.
"""

import logging
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.progress import progress
from pit30m_retrieval.training.health import HealthMonitor
from pit30m_retrieval.training.interruption import HeldSignals
from pit30m_retrieval.training.run_folder import RunFolder
from pit30m_retrieval.training.schedule import RunState, learning_rate
from pit30m_retrieval.training.settings import TrainingSettings
from pit30m_retrieval.training.validation import Validator

log = logging.getLogger(__name__)


class Supervisor(Callback):
    def __init__(
        self,
        encoder: Encoder,
        settings: TrainingSettings,
        folder: RunFolder,
        validator: Validator,
        total_steps: int,
        resumed: Mapping[str, Any] | None,
    ) -> None:
        self.encoder = encoder
        self.settings = settings
        self.folder = folder
        self.validator = validator
        self.total_steps = total_steps
        self.resumed = resumed or {}
        self.state = RunState(**self.resumed.get("state", {}))
        self.health = HealthMonitor()
        self.signals = HeldSignals()
        self._first_step = self.state.step
        self._clock_start_s = time.monotonic() - self.state.elapsed_s

    @property
    def share_done(self) -> float:
        return self.state.share_done(self.total_steps, self.settings.trainer.max_minutes)

    @property
    def validation_is_due(self) -> bool:
        """At the start, at the end and at intervals; also if a stop came just before one."""
        on_interval = self.state.step % self.settings.validation.every_steps == 0
        return (
            on_interval or self.share_done == 1
        ) and self.state.validated_step != self.state.step

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self.resumed.get("optimizer"):
            trainer.optimizers[0].load_state_dict(self.resumed["optimizer"])
        if self.resumed.get("precision"):
            trainer.precision_plugin.load_state_dict(self.resumed["precision"])
        self.resumed = {}
        self.signals.listen()  # Lightning's answer to SIGTERM saves nothing, and can hang ranks
        self._bar = progress(None, "Training", self.total_steps - self.state.step, unit="step")

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int
    ) -> None:
        # Seeded by its place in the run, a step's dropout is the same after a resume.
        number = self._first_step * self.settings.trainer.accumulate_grad_batches + index
        torch.manual_seed(hash((self.settings.seed, number, ranks.rank())) % 2**32)
        rate = learning_rate(self.settings.optimizer, self.state, self.share_done)
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = rate

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        state, settings = self.state, self.settings
        # Lightning hands the loss back divided by the number of accumulated batches.
        loss = outputs["loss"].detach() * settings.trainer.accumulate_grad_batches
        self.health.add(state.step, {"loss": loss, **outputs["statistics"]})
        state.inactive_batches += bool(outputs["statistics"]["active_share"] == 0)
        if self._first_step + trainer.global_step == state.step:
            return
        state.step += 1
        # Ranks must agree on the rate, and on when to stop.
        reports = ranks.gather((time.monotonic() - self._clock_start_s, self.signals.waiting))
        state.elapsed_s = reports[0][0]
        if signals := set().union(*(waiting for _, waiting in reports)):
            self._save_last(trainer)
            log.info("Saved step %d in %s; the same command resumes", state.step, self.folder.last)
            ranks.gather(None)  # no rank ends before the file is whole
            self.signals.release(signals)
        self._bar.update()
        trainer.should_stop = finished = self.share_done == 1
        if finished or state.step % settings.trainer.log_every_steps == 0:
            self._log_health(trainer)
        if self.validation_is_due:
            self.validate(trainer)
        elif state.step % settings.trainer.save_every_steps == 0:
            self._save_last(trainer)

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def validate(self, trainer: Trainer) -> None:
        ranks.share_tensors(self.encoder.buffers())  # batch statistics differ between ranks
        figures = self.validator(self.encoder)
        self._log(trainer, "val", figures)
        is_best = self.state.record_validation(figures["score"], self.settings.optimizer.patience)
        shares = "  ".join(
            f"{metres:g} m {figures[f'covered/within_{metres:g}m']:.1f}%"
            for metres in self.settings.metrics.thresholds_m
        )
        best = " (best)" if is_best and self.state.step else ""
        log.info("Step %d, covered val queries within  %s%s", self.state.step, shares, best)
        # A kill between the two must leave a folder that resumes, and a best.ckpt that is best.
        if self.state.step == 0:
            self.folder.save_last(self.encoder, state=asdict(RunState()))
        if is_best:
            self.folder.save_best(self.encoder)
        self._save_last(trainer)

    def _save_last(self, trainer: Trainer) -> None:
        self.folder.save_last(
            self.encoder,
            state=asdict(self.state),
            **(self._live_state(trainer) if trainer.optimizers else self._saved_state()),
        )

    def _live_state(self, trainer: Trainer) -> dict[str, Any]:
        return {
            "optimizer": trainer.optimizers[0].state_dict(),
            "precision": trainer.precision_plugin.state_dict(),
        }

    def _saved_state(self) -> dict[str, Any]:
        """Before the first step of this process, there is only what it resumed from."""
        return {name: self.resumed.get(name) for name in ("optimizer", "precision")}

    def _log_health(self, trainer: Trainer) -> None:
        figures = self.health.drain()
        self._bar.set_postfix(loss=f"{figures['loss']:.3f}", refresh=False)
        figures["lr"] = trainer.optimizers[0].param_groups[0]["lr"]
        self._log(trainer, "train", figures | {"inactive_batches": self.state.inactive_batches})

    def _log(self, trainer: Trainer, group: str, figures: Mapping[str, float]) -> None:
        named = {f"{group}/{name}": value for name, value in figures.items()}
        for logger in trainer.loggers:
            logger.log_metrics(named, step=self.state.step)
            logger.save()
