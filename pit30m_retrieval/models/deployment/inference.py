"""Running torch on a CPU in steps that fit the cache, a step for each core."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.models.families.pointnet import PointNetEncoder
from pit30m_retrieval.models.layers.backbones.base import Backbone

Embed = Callable[[torch.Tensor], np.ndarray]

# On a CPU, a large batch's activations outgrow the cache, and each is paged in afresh.
_PIXELS_PER_STEP = 2**18
_POINTS_PER_STEP = 2**12


def steps_per_frame(encoder: Encoder, inputs: torch.Tensor) -> float:
    """0 off the CPU, and for an encoder that is small or unknown to us."""
    if encoder.device.type != "cpu":
        return 0
    if isinstance(getattr(encoder, "backbone", None), Backbone):
        return inputs.shape[2:].numel() / _PIXELS_PER_STEP
    return inputs.shape[1] / _POINTS_PER_STEP if isinstance(encoder, PointNetEncoder) else 0


def in_steps(encoder: Encoder, autocast: torch.dtype | None = None) -> Embed:
    """`encoder.embed`, with the same descriptors unless `autocast` is given."""

    def embed(inputs: torch.Tensor) -> np.ndarray:
        with torch.autocast(encoder.device.type, autocast, enabled=autocast is not None):
            return encoder.embed(inputs)

    def stepping(inputs: torch.Tensor) -> np.ndarray:
        if not (steps := steps_per_frame(encoder, inputs)):
            return embed(inputs)
        was_training = encoder.training
        encoder.eval()  # or the first thread to end would restore the mode under the others
        try:
            return _side_by_side(embed, inputs.split(max(int(1 / steps), 1)))
        finally:
            encoder.train(was_training)

    return stepping


def _side_by_side(embed: Embed, steps: Sequence[torch.Tensor]) -> np.ndarray:
    """A step for each core, which spares the cores meeting after every layer."""
    threads = torch.get_num_threads()
    if (workers := min(threads, len(steps))) == 1:
        return np.concatenate([embed(step) for step in steps])

    def take_share() -> None:
        torch.get_num_threads()  # a thread's first call would otherwise undo the next line later
        torch.set_num_threads(threads // workers)

    try:
        with ThreadPoolExecutor(workers, initializer=take_share) as pool:
            return np.concatenate(list(pool.map(embed, steps)))
    finally:
        torch.set_num_threads(threads)
