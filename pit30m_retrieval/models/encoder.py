"""The interface that every encoder meets, learned or not."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.models.reduction import REDUCTION, add_reduction
from pit30m_retrieval.settings import import_choice

# A reading (an RGB image, or points as x, y, z, intensity) to a network input of fixed shape.
Preprocess = Callable[[np.ndarray], torch.Tensor]
# Given a number of frames, yields at most that many as batches of network inputs.
SampleFrames = Callable[[int], Iterator[torch.Tensor]]


class UnusableReadingError(UserError):
    """A reading that holds too little to describe. The caller adds the file's name."""


def upload(values: np.ndarray | torch.Tensor, device: torch.device) -> torch.Tensor:
    """Host values on the device. A plain `.to` would wait for all the work that it has queued."""
    return torch.as_tensor(values).to(device, non_blocking=device.type != "cpu")


class Encoder(nn.Module):
    """Turns a batch of preprocessed readings into (B, D) float32 descriptors of unit length.

    `preprocess` runs in loader workers, so it must pickle, and it must depend on its reading alone.
    """

    sensor: Sensor
    preprocess: Preprocess
    spec: dict[str, Any]  # the plain settings from which `build_encoder` makes this encoder

    def load_pretrained(self) -> None:
        """Load the starting weights that the settings name. A checkpoint never calls this."""

    def fit_preprocess(self, readings: Iterable[np.ndarray]) -> None:
        """Take a size from a few raw readings, such as a sensor's range. They load only if used."""

    def fit_start(self, sample: SampleFrames) -> None:
        """Fit what must come from data before any gradient step, such as a vocabulary."""

    def fit_finish(self, sample: SampleFrames) -> None:
        """Fit what comes after the last gradient step, such as whitening."""

    @property
    def name(self) -> str:
        return str(self.spec["name"])

    @property
    def learns(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    @property
    def device(self) -> torch.device:
        return next(iter([*self.parameters(), *self.buffers(), torch.empty(0)])).device

    @torch.no_grad()
    def embed(self, inputs: torch.Tensor) -> np.ndarray:
        """Descriptors for search: no gradients, no batch statistics, and the mode restored."""
        was_training = self.training
        self.eval()
        try:
            descriptors: np.ndarray = self(inputs.to(self.device)).float().cpu().numpy()
            return descriptors
        finally:
            self.train(was_training)

    describe = embed  # its released name


def runs_code(spec: Mapping[str, Any]) -> bool:
    """Whether building this encoder calls something that its settings name."""
    return bool(getattr(_module_of(spec.get("encoder")), "RUNS_CODE", False))


def _module_of(kind: object) -> ModuleType:
    return import_choice("pit30m_retrieval.models.encoders", "model.encoder", kind)


def build_encoder(spec: Mapping[str, Any]) -> Encoder:
    """An untrained encoder. `spec["encoder"]` names a module of `models.encoders`."""
    settings = dict(spec)
    kind = settings.pop("encoder", None)
    name = settings.pop("name", kind)
    sizes = settings.pop(REDUCTION, None)
    module = _module_of(kind)
    parsed = module.EncoderSettings.parse(settings, "model")
    encoder: Encoder = module.build(parsed)
    encoder.spec = {"name": name, "encoder": kind, **parsed.model_dump(mode="json")}
    if sizes:
        add_reduction(encoder, sizes)
    return encoder


def new_encoder(spec: Mapping[str, Any], seed: int) -> Encoder:
    """An encoder at its start: the same for a seed on every rank, with its pretrained weights."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        encoder = build_encoder(spec)
    encoder.load_pretrained()
    return encoder
