"""Running an encoder over a table, split across ranks where there are several."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch

from pit30m_retrieval.datamodules.fast_embedding import table_embed
from pit30m_retrieval.datamodules.stream import (
    FrameBatch,
    FrameDataset,
    FrameRequest,
    LoaderSettings,
    in_batches,
    make_loader,
)
from pit30m_retrieval.datamodules.views.source import ViewSource
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.encoder import Encoder, SampleFrames
from pit30m_retrieval.progress import progress


@dataclass(frozen=True)
class EncodedBatch:
    rows: np.ndarray  # (N,) consecutive rows of the table
    readable: np.ndarray  # (N,) mask
    descriptors: np.ndarray  # one for each readable frame


@dataclass(frozen=True)
class ViewPlan:
    """Each frame is embedded `count` times: as it is, and then as synthetic views."""

    source: ViewSource
    count: int
    seed: int

    def request(self, frames: FrameRequest) -> FrameRequest:
        rngs = (np.random.default_rng([self.seed, row]) for row in frames.rows)
        seeds = np.stack([rng.integers(2**62, size=(self.count, 2)) for rng in rngs])
        seeds[:, 0] = -1
        return FrameRequest(frames.rows.repeat(self.count), seeds.reshape(-1, 2))

    def pack(self, views: EncodedBatch, positions: np.ndarray) -> EncodedBatch:
        """One row a frame, of each view's descriptor and its (x, y) from the frame's position."""
        readable = np.asarray(views.readable.reshape(-1, self.count).all(axis=1))
        xy = positions[:, :2].reshape(-1, self.count, 2)
        offsets = (xy - xy[:, :1])[readable].astype(np.float32)
        descriptors = views.descriptors[readable.repeat(self.count)[views.readable]]
        size = descriptors.shape[1]
        packed: np.ndarray = np.concatenate(
            [descriptors.reshape(len(offsets), self.count, size), offsets], axis=2
        )
        flat = packed.reshape(len(offsets), self.count * (size + 2))
        return EncodedBatch(views.rows[:: self.count], readable, flat)

    def unpack(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, count, D) descriptors and (N, count, 2) offsets."""
        by_view = packed.reshape(len(packed), self.count, -1)
        return by_view[..., :-2], by_view[..., -2:]


def encode_batches(
    encoder: Encoder,
    frames: FrameTable,
    loader: LoaderSettings,
    label: str,
    start: int = 0,
    stop: int | None = None,
    views: ViewPlan | None = None,
) -> Iterator[EncodedBatch]:
    """Every rank yields every batch of the rows from `start` to `stop`, in order and once.

    Ranks take whole batches in turn, so their number changes neither the batches nor the result.
    With `views`, a frame's descriptor is that of `ViewPlan.pack`.
    """
    stop = len(frames) if stop is None else stop
    size = max(loader.batch_size // views.count, 1) if views else loader.batch_size
    starts = range(start, stop, size)
    own_starts = starts[ranks.rank() :: ranks.world_size()]
    own = (FrameRequest(np.arange(at, min(at + size, stop))) for at in own_starts)
    dataset = FrameDataset(frames, encoder, views.source if views else None)
    loading = make_loader(dataset, map(views.request, own) if views else own, loader)
    batches = iter(loading) if loading.num_workers else _one_ahead(iter(loading))
    embed = None
    with progress(None, label, total=stop - start) as bar:
        for _ in range(0, len(starts), ranks.world_size()):
            encoded = None
            if (batch := next(batches, None)) is not None:
                batch.check(loader)
                ranks.log_device(encoder.device)
                descriptors = np.empty((0, 0), dtype=np.float32)
                if batch.readable.any():
                    inputs = batch.to(encoder.device).inputs
                    embed = embed or table_embed(encoder, frames, loader.precision, inputs)
                    descriptors = embed(inputs)
                encoded = EncodedBatch(batch.rows, batch.readable, descriptors)
                encoded = views.pack(encoded, batch.positions) if views else encoded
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
                yield batch.to(encoder.device).inputs
        if not any_readable:
            raise UserError(f"none of {len(rows)} frames drawn from {frames.source} can be read")

    return sample
