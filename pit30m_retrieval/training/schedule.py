"""Where a run stands, the optimizer, and the learning rate that follows from both."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.targets import TARGET, find, instantiate, takes
from pit30m_retrieval.training.muon import MuonWithAdamW
from pit30m_retrieval.training.settings import OptimizerSettings

_PLATEAU_CUT = 0.1
# The clock takes over only from a run that has fallen behind, so that one on pace repeats exactly.
_CLOCK_SLACK = 0.25


@dataclass
class RunState:
    """Plain numbers, so that `last.ckpt` can hold them."""

    step: int = 0
    elapsed_s: float = 0.0
    best_score: float | None = None
    best_step: int = 0
    validated_step: int | None = None
    validations_without_gain: int = 0
    stalled_since: int = 0  # the step of the last gain or cut
    plateau_cuts: int = 0
    inactive_batches: int = 0
    stopped_early: bool = False  # by a callback, on a validation

    def record_validation(self, score: float, patience: int, patience_steps: float = 0) -> None:
        """A tie goes to the later weights."""
        gained = self.best_score is None or score > self.best_score
        self.validated_step = self.step
        self.validations_without_gain = 0 if gained else self.validations_without_gain + 1
        self.stalled_since = self.step if gained else self.stalled_since
        # On a large table, a few validations span so little training that noise hides its gain.
        has_lasted = self.step - self.stalled_since >= patience_steps
        if self.validations_without_gain >= patience and has_lasted:
            self.plateau_cuts += 1
            self.validations_without_gain, self.stalled_since = 0, self.step
        if gained or score == self.best_score:
            self.best_score, self.best_step = score, self.step

    def share_done(self, total_steps: int, max_minutes: float | None) -> float:
        """By steps or by the clock, whichever runs out first."""
        by_clock = self.elapsed_s / (60 * max_minutes) if max_minutes else 0.0
        by_clock = (by_clock - _CLOCK_SLACK) / (1 - _CLOCK_SLACK)
        return min(max(self.step / total_steps if total_steps else 1.0, by_clock), 1.0)


def learning_rate(settings: OptimizerSettings, state: RunState, share_done: float) -> float:
    warmup = min((state.step + 1) / (settings.warmup_steps + 1), 1.0)
    if settings.schedule == "cosine":
        return settings.lr * warmup * (1 + math.cos(math.pi * share_done)) / 2
    return settings.lr * warmup * _PLATEAU_CUT ** min(state.plateau_cuts, settings.max_cuts)


def build_optimizer(
    settings: OptimizerSettings, network: list[torch.nn.Parameter], loss: list[torch.nn.Parameter]
) -> torch.optim.Optimizer:
    options = dict(settings.model_extra or {})
    if options.get(TARGET) == "muon":
        muon = {TARGET: MuonWithAdamW, "lr": settings.lr, "weight_decay": settings.weight_decay}
        built: torch.optim.Optimizer = instantiate(options | muon, "optimizer", network, loss)
        return built
    make = find(options.pop(TARGET, None) or torch.optim.AdamW, "optimizer")
    given = getattr(make, "keywords", {})  # by a partial, from Python
    for name in ("lr", "weight_decay"):
        if name not in given and (getattr(settings, name) or takes(make, name)):
            options[name] = getattr(settings, name)
    optimizer = instantiate({TARGET: make, **options}, "optimizer", network + loss)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise UserError("optimizer._target_ must name a class of torch.optim, or one like them")
    return optimizer


def build_scheduler(
    spec: Mapping[str, Any], optimizer: torch.optim.Optimizer
) -> LRScheduler | None:
    if spec.get(TARGET) is None:
        if others := spec.keys() - {TARGET}:
            raise UserError(
                f"scheduler.{min(others)} needs a scheduler; add scheduler._target_=..."
            )
        return None
    make = find(spec[TARGET], "scheduler")
    on_plateau = getattr(make, "func", make) is ReduceLROnPlateau
    defaults = {"mode": "max"} if on_plateau else {}  # the score rises
    scheduler = instantiate({**defaults, **spec}, "scheduler", optimizer)
    if not isinstance(scheduler, LRScheduler):
        raise UserError("scheduler._target_ must name a torch.optim.lr_scheduler.LRScheduler")
    return scheduler
