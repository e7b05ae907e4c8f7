"""Everything between the gradient steps: logs, when to validate and to stop, and checkpoints.

To Lightning a run is one long epoch. Its position is `RunState`, saved in our own format, so a
checkpoint does not depend on Lightning's version.
"""

import logging
import sys
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.models.checkpoint import require_free_of_code
from pit30m_retrieval.progress import progress
from pit30m_retrieval.training.health import HealthMonitor, Pace
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.run.interruption import HeldSignals
from pit30m_retrieval.training.run.run_folder import RunFolder
from pit30m_retrieval.training.schedule import RunState

log = logging.getLogger(__name__)


class Supervisor(Checkpoint):
    """As a `Checkpoint`, it runs after the other callbacks, and so saves their latest state."""

    def __init__(
        self,
        module: RetrievalModule,
        folder: RunFolder,
        callbacks: list[Callback],
        total_steps: int,
        resumed: dict[str, Any] | None,
    ) -> None:
        self.module = module
        self.settings = module.settings
        self.folder = folder
        self.callbacks = callbacks
        self.total_steps = total_steps
        self.resumed = resumed or {}
        module.supervised, module.scratch = True, folder.scratch
        if resumed:
            self._restore(resumed)
        self.state = module.state
        self.health = HealthMonitor()
        self.pace = Pace()
        self.signals = HeldSignals()
        self._first_step = self.state.step
        self._clock_start_s = time.monotonic() - self.state.elapsed_s
        self._was_stopping = False
        self._rate = 0.0

    @property
    def is_finished(self) -> bool:
        done = self.state.share_done(self.total_steps, self.settings.trainer.max_minutes)
        optimizer = self.settings.optimizer
        on_plateaus = optimizer.schedule == "plateau" and self.module.scheduler is None
        has_converged = on_plateaus and self.state.plateau_cuts > optimizer.max_cuts
        return done == 1 or has_converged or self.state.stopped_early

    @property
    def validation_is_due(self) -> bool:
        """At the start, at the end and at intervals; also if a stop came just before one."""
        on_interval = self.state.step % self.settings.validation.every_steps == 0
        return (on_interval or self.is_finished) and self.state.validated_step != self.state.step

    def on_fit_start(self, trainer: Trainer, _: LightningModule) -> None:
        # Callbacks and loggers then count the steps of the run, and not those of this process.
        loop = trainer.fit_loop.epoch_loop
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = self.state.step
        loop.on_load_checkpoint({"_batches_that_stepped": self.state.step})

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        if self.resumed.get("optimizer"):
            trainer.optimizers[0].load_state_dict(self.resumed["optimizer"])
        if self.resumed.get("precision"):
            trainer.precision_plugin.load_state_dict(self.resumed["precision"])
        self.resumed = {}
        self.signals.listen()  # Lightning's answer to SIGTERM saves nothing, and can hang ranks
        self._bar = progress(None, "Training", self.total_steps - self.state.step, unit="step")
        self.pace.start_waiting()

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int
    ) -> None:
        self.pace.start_batch(len(batch.rows))
        # Seeded by its place in the run, a step's dropout is the same after a resume.
        number = self._first_step * self.settings.trainer.accumulate_grad_batches + index
        torch.manual_seed(hash((self.settings.seed, number, ranks.rank())) % 2**32)
        self._rate = trainer.optimizers[0].param_groups[0]["lr"]

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        state, settings = self.state, self.settings
        trainer.val_check_batch = sys.maxsize
        # Lightning hands the loss back divided by the number of accumulated batches.
        loss = outputs["loss"].detach() * settings.trainer.accumulate_grad_batches
        self.health.add(state.step, {"loss": loss, **outputs["statistics"]})
        if trainer.global_step == state.step:
            self.pace.end_batch()
            return
        state.step = trainer.global_step
        # Ranks must agree on the rate, and on when to stop.
        own = (time.monotonic() - self._clock_start_s, self.signals.waiting, trainer.should_stop)
        elapsed_s, waiting, stopping = zip(*ranks.gather(own), strict=True)
        state.elapsed_s = elapsed_s[0]
        if signals := set().union(*waiting):
            self._save_last(trainer)
            log.info("Saved step %d in %s; the same command resumes", state.step, self.folder.last)
            ranks.barrier()  # no rank ends before the file is whole
            self.signals.release(signals)
        self.pace.end_batch()
        self._bar.update()
        trainer.should_stop = any(stopping) or self.is_finished  # Lightning then validates too
        if trainer.should_stop or state.step % settings.trainer.log_every_steps == 0:
            self._log_health(trainer)
        if self.validation_is_due:
            trainer.val_check_batch = 1
        elif state.step % settings.trainer.save_every_steps == 0:
            self._save_last(trainer)
        self.pace.start_waiting()

    def on_validation_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._read_health()
        self._was_stopping = trainer.should_stop

    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        self.state.stopped_early = trainer.should_stop and not self._was_stopping
        self.keep_validation(trainer)
        if self.is_finished and not trainer.should_stop:
            log.info("Validation has stalled at the lowest learning rate, so the run ends")
            trainer.should_stop = True
        self.pace.start_waiting()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def keep_validation(self, trainer: Trainer) -> None:
        """Log the module's latest validation, and save the checkpoints."""
        metrics, encoder = self.module.validation, self.module.encoder
        self._log(trainer, "val", metrics)
        is_best = self.state.best_step == self.state.step
        shares = "  ".join(
            f"{metres:g} m {metrics[f'covered/within_{metres:g}m']:.1f}%"
            for metres in self.settings.metrics.thresholds_m
        )
        best = " (best)" if is_best and self.state.step else ""
        log.info("Step %d, covered val queries within  %s%s", self.state.step, shares, best)
        # A kill between the two must leave a folder that resumes, and a best.ckpt that is best.
        if self.state.step == 0:
            self.folder.save_last(encoder, state=asdict(RunState()))
        if is_best:
            self.folder.save_best(self.module.validated)
        self._save_last(trainer)

    def users_state(self) -> dict[str, Any]:
        """That of the user's own objects. It is checked, as `last.ckpt` must open without code."""
        loss = self.module.loss
        states = {
            "callbacks": {callback.state_key: callback.state_dict() for callback in self.callbacks},
            "loss": loss.state_dict() if isinstance(loss, torch.nn.Module) else {},
            **self.module.run_state(),
        }
        for name, state in states.items():
            require_free_of_code(state, f"the state_dict of the {name}")
        return states

    def _restore(self, saved: dict[str, Any]) -> None:
        self.module.load_run_state(saved)
        if isinstance(self.module.loss, torch.nn.Module) and saved.get("loss"):
            self.module.loss.load_state_dict(saved["loss"])
        for callback in self.callbacks:
            if state := saved.get("callbacks", {}).get(callback.state_key):
                callback.load_state_dict(state)
        if saved.get("callback_settings") != self.folder.callback_settings:
            self.module.state.stopped_early = False  # whatever stopped it may be gone

    def _save_last(self, trainer: Trainer) -> None:
        self._read_health()
        training = self.users_state()
        if trainer.optimizers:
            training["optimizer"] = trainer.optimizers[0].state_dict()
            training["precision"] = trainer.precision_plugin.state_dict()
        else:  # before the first step of this process, there is only what it resumed from
            training |= {
                key: self.resumed.get(key) for key in ("optimizer", "precision", "scheduler")
            }
        self.folder.save_last(self.module.encoder, **training)

    def _read_health(self) -> None:
        """It waits for the device, and stops at a loss that is not finite before that is saved."""
        self.state.inactive_batches += self.health.read()

    def _log_health(self, trainer: Trainer) -> None:
        self._read_health()
        metrics = self.health.drain() | self.pace.drain()
        self._bar.set_postfix(
            loss=f"{metrics['loss']:.3f}",
            frames_per_s=f"{metrics['frames_per_s']:.0f}",
            data_wait=f"{metrics['data_wait_share']:.0%}",
            refresh=False,
        )
        metrics |= {"lr": self._rate, "inactive_batches": self.state.inactive_batches}
        self._log(trainer, "train", metrics)

    def _log(self, trainer: Trainer, group: str, metrics: Mapping[str, float]) -> None:
        named = {f"{group}/{name}": value for name, value in metrics.items()}
        for logger in trainer.loggers:
            logger.log_metrics(named, step=self.state.step)
            logger.save()
