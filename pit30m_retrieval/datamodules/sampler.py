"""The order in which training tuples are drawn."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Protocol, cast

import numpy as np
from torch.utils.data import DistributedSampler

from pit30m_retrieval.datamodules.stream import FrameRequest
from pit30m_retrieval.datamodules.tuples import TupleSource


class Miner(Protocol):
    batches_per_refresh: int
    first_batch: int

    def mine(self, anchors: np.ndarray, seed: int) -> np.ndarray:
        """(len(anchors), H) hard negatives, -1 where there is none."""


class TupleSampler(DistributedSampler[FrameRequest]):
    """Yields the batches numbered `batches` for one rank.

    A batch depends on the seed, its number and the rank alone, so a run resumes at any batch.
    Epochs run into each other, so ranks get equal counts without padding. Mining happens here, in
    the main process, so that loader workers can never hold stale negatives.

    As a `DistributedSampler`, it is not wrapped by Lightning, and is told of each new epoch.
    """

    def __init__(
        self,
        source: TupleSource,
        seed: int,
        batches: range,
        rank: int = 0,
        world_size: int = 1,
        miner: Miner | None = None,
    ) -> None:
        super().__init__(cast(Any, batches), world_size, rank)
        self.source = source
        self.seed = seed
        self.batches = batches
        self.world_size = world_size
        self.miner = miner

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[FrameRequest]:
        window, mined = range(0), np.empty(0)
        first = self.batches.start + self.epoch * len(self)
        batches = range(first, first + len(self))
        for batch in batches:
            hard = None
            if self.miner and batch >= self.miner.first_batch:
                if batch not in window:
                    end = min(batch + self.miner.batches_per_refresh, batches.stop)
                    window = range(batch, end)
                    anchors = self._anchors(window)
                    mined = self.miner.mine(anchors.ravel(), seed=batch)
                    mined = mined.reshape(*anchors.shape, -1)
                hard = mined[batch - window.start, self.rank]
            rng = np.random.default_rng([self.seed, 1, batch, self.rank])
            own_anchors = self._anchors(range(batch, batch + 1))[0, self.rank]
            tuples = self.source.draw(own_anchors, rng, hard)
            seeds = rng.integers(2**62, size=(*tuples.shape, 2))
            seeds[:, :, 0] = seeds[:, :1, 0]
            yield FrameRequest(tuples.ravel(), seeds.reshape(-1, 2))

    def _anchors(self, batches: range) -> np.ndarray:
        """(batches, ranks, tuples): a stretch of the endless chain of shuffled epochs."""
        shape = (self.world_size, self.source.rules.per_batch)
        positions = np.arange(batches.start * np.prod(shape), batches.stop * np.prod(shape))
        epochs, offsets = np.divmod(positions, len(self.source.anchors))
        for epoch in np.unique(epochs).tolist():
            order = _epoch_order(self.seed, epoch, len(self.source.anchors))
            positions[epochs == epoch] = order[offsets[epochs == epoch]]
        anchors: np.ndarray = self.source.anchors[positions].reshape(-1, *shape)
        if self.source.rules.per_place > 1:
            for batch, of_ranks in zip(batches, anchors, strict=True):
                rng = np.random.default_rng([self.seed, 2, batch])
                of_ranks[:] = [self.source.group_by_place(own, rng) for own in of_ranks]
        return anchors


@lru_cache(maxsize=2)
def _epoch_order(seed: int, epoch: int, count: int) -> np.ndarray:
    order = np.arange(count, dtype=np.uint32)  # each rank holds this, so it is as narrow as can be
    np.random.default_rng([seed, 0, epoch]).shuffle(order)
    return order
