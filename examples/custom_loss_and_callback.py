"""Train with a loss that has a parameter of its own, and with two callbacks.

    python examples/custom_loss_and_callback.py frames.csv run

From this folder, the command line finds the same classes by their names:

    pit30m-retrieval train experiment=smoke data.path=frames.csv \\
        loss=custom_loss_and_callback.SoftTriplet \\
        callbacks.mine._target_=custom_loss_and_callback.PrintSharpness
"""

import sys

import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping
from torch.nn import functional

from pit30m_retrieval import train


class SoftTriplet(torch.nn.Module):
    """A triplet loss without a margin, which learns how sharp it should be."""

    def __init__(self, sharpness=10.0):
        super().__init__()
        self.sharpness = torch.nn.Parameter(torch.tensor(float(sharpness)))

    def forward(self, tuples):
        to_positives = (tuples.anchors * tuples.positives).sum(dim=2).amax(dim=1, keepdim=True)
        to_negatives = (tuples.anchors * tuples.negatives).sum(dim=2)
        return functional.softplus(self.sharpness * (to_negatives - to_positives)).mean(dim=1)


class PrintSharpness(Callback):
    def on_validation_end(self, trainer, module):
        score, sharpness = trainer.callback_metrics["val/score"], module.loss.sharpness.item()
        print(f"step {trainer.global_step}: score {score:.1f}, sharpness {sharpness:.4f}")


if __name__ == "__main__":
    table, output_dir = sys.argv[1:]
    result = train(
        table,
        output_dir,
        experiment="smoke",
        loss=SoftTriplet(),
        callbacks=[PrintSharpness(), EarlyStopping("val/score", mode="max", patience=2)],
        optimizer={"lr": 0.001},
        trainer={"max_steps": 4, "gradient_clip_val": 1.0},
        validation={"every_steps": 2},
    )
    print(f"best score {result.best_score:.1f} at step {result.best_step}: {result.best}")
