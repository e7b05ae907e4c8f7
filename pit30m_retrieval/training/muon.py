"""Muon for a network's matrices, with AdamW for everything else, as one optimizer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

# As shares of Muon's learning rate. Chosen for `learn_map` on KITTI 00 and on NCLT's map frames.
_ADAM_SHARE, _LOSS_SHARE = 1 / 4, 2 / 3
_ORTHOGONALISING_STEPS = 3  # five learn no faster there, and take longer


class MuonWithAdamW(torch.optim.Optimizer):
    def __init__(
        self,
        network: Sequence[torch.Tensor],
        loss: Sequence[torch.Tensor],
        lr: float,
        weight_decay: float,
    ) -> None:
        matrices = [weight for weight in network if weight.ndim == 2]
        others = [
            {"params": [weight for weight in network if weight.ndim != 2], "lr": lr * _ADAM_SHARE},
            {"params": loss, "lr": lr * _LOSS_SHARE, "weight_decay": 0.0},
        ]
        self._parts = [
            torch.optim.Muon(
                [{"params": matrices}],
                lr,
                weight_decay,
                ns_steps=_ORTHOGONALISING_STEPS,
                adjust_lr_fn="match_rms_adamw",
            ),
            torch.optim.AdamW(others, weight_decay=weight_decay, fused=True),
        ]
        super().__init__([group for part in self._parts for group in part.param_groups], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        # Loading a state replaces our groups and state, so the parts are given them each time.
        for part, groups in zip(
            self._parts, (self.param_groups[:1], self.param_groups[1:]), strict=True
        ):
            part.param_groups, part.state = groups, self.state
            part.step()
        return loss
