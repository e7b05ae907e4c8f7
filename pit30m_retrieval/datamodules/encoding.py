"""Running an encoder over a table, split across ranks where there are several."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch

from pit30m_retrieval.datamodules.stream import (
    FrameBatch,
    FrameDataset,
    LoaderSettings,
    in_batches,
    make_loader,
)
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.deployment.inference import tuned_embed
from pit30m_retrieval.models.encoder import Encoder, SampleFrames
from pit30m_retrieval.progress import progress


@dataclass(frozen=True)
class EncodedBatch:
    rows: np.ndarray  # (N,) consecutive rows of the table
    readable: np.ndarray  # (N,) mask
    descriptors: np.ndarray  # one for each readable frame


def encode_batches(
    encoder: Encoder,
    frames: FrameTable,
    loader: LoaderSettings,
    label: str,
    start: int = 0,
    stop: int | None = None,
) -> Iterator[EncodedBatch]:
    """Every rank yields every batch of the rows from `start` to `stop`, in order and once.

    Ranks take whole batches in turn, so their number changes neither the batches nor the result.
    """
    rows = np.arange(start, len(frames) if stop is None else stop)
    requests = in_batches(rows, loader.batch_size)
    own = requests[ranks.rank() :: ranks.world_size()]
    loading = make_loader(FrameDataset(frames, encoder), own, loader)
    batches = iter(loading) if loading.num_workers else _one_ahead(iter(loading))
    embed = tuned_embed(encoder)
    with progress(None, label, total=len(rows)) as bar:
        for _ in range(0, len(requests), ranks.world_size()):
            encoded = None
            if (batch := next(batches, None)) is not None:
                batch.check(loader)
                descriptors = np.empty((0, 0), dtype=np.float32)
                if batch.readable.any():
                    descriptors = embed(batch.inputs)
                encoded = EncodedBatch(batch.rows, batch.readable, descriptors)
            for gathered in filter(None, ranks.gather(encoded)):
                bar.update(len(gathered.rows))
                yield gathered


def _one_ahead(batches: Iterator[FrameBatch]) -> Iterator[FrameBatch]:
    """Without loading processes, a thread reads the next batch while the network runs."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch


def encode_frames(
    encoder: Encoder, frames: FrameTable, loader: LoaderSettings, label: str
) -> EncodedBatch:
    """All descriptors at once, for tables of bounded size."""
    batches = list(encode_batches(encoder, frames, loader, label))
    readable = np.concatenate([batch.readable for batch in batches])
    if not readable.any():
        raise UserError(f"none of the {len(frames)} frames of {frames.source} can be read")
    descriptors = np.concatenate([batch.descriptors for batch in batches if batch.readable.any()])
    return EncodedBatch(np.arange(len(frames)), readable, descriptors)


def frame_sampler(
    encoder: Encoder, frames: FrameTable, loader: LoaderSettings, seed: int
) -> SampleFrames:
    """Random frames for an encoder to fit on: the same ones on every rank."""

    def sample(count: int) -> Iterator[torch.Tensor]:
        rows = np.random.default_rng(seed).choice(len(frames), min(count, len(frames)), False)
        requests = in_batches(rows, loader.batch_size)
        batches = make_loader(FrameDataset(frames, encoder), requests, loader)
        any_readable = False
        for batch in progress(batches, f"Fitting {encoder.name}", unit="batch"):
            batch.check(loader)
            if batch.readable.any():
                any_readable = True
                yield batch.inputs.to(encoder.device)
        if not any_readable:
            raise UserError(f"none of {len(rows)} frames drawn from {frames.source} can be read")

    return sample
