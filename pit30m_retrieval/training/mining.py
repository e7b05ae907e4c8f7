"""Hard negatives, mined from a bounded cache of descriptors under the geographic rules."""

import logging

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt

from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

_ANCHORS_PER_CHUNK = 512


class MiningSettings(Settings, conf="train.mining"):
    hard_negatives: NonNegativeInt = FROM_CONF
    refresh_every_steps: PositiveInt = FROM_CONF
    start_step: NonNegativeInt = FROM_CONF
    candidates: PositiveInt = FROM_CONF
    cache_size: PositiveInt = FROM_CONF


class HardNegativeMiner:
    """The cache holds the anchors that come next, and frames that may be their negatives."""

    def __init__(
        self,
        encoder: Encoder,
        frames: FrameTable,
        source: TupleSource,
        settings: MiningSettings,
        loader: LoaderSettings,
        batches_per_step: int = 1,
        world_size: int = 1,
    ) -> None:
        if settings.hard_negatives > source.rules.negatives:
            raise UserError(
                f"mining.hard_negatives={settings.hard_negatives} is more than a tuple holds; "
                f"lower it, or raise tuples.negatives={source.rules.negatives}"
            )
        self.encoder = encoder
        self.frames = frames
        self.source = source
        self.settings = settings
        self.loader = loader
        self.first_batch = settings.start_step * batches_per_step
        self.batches_per_refresh = settings.refresh_every_steps * batches_per_step
        if len(frames) > settings.cache_size:
            # Anchors can share far negatives, but those in a narrow ring are each anchor's own.
            anchors_per_batch, candidates = source.rules.per_batch * world_size, 1
            if source.rules.negative_max_m is not None:
                affordable = min(settings.candidates, settings.cache_size // anchors_per_batch - 1)
                candidates = max(affordable, 2 * settings.hard_negatives)
            frames_per_batch = (1 + candidates) * anchors_per_batch
            fitting = settings.cache_size // frames_per_batch
            if fitting == 0:
                raise UserError(f"one batch needs mining.cache_size={frames_per_batch} or more")
            if fitting < self.batches_per_refresh:
                self.batches_per_refresh = fitting

    def mine(self, anchors: np.ndarray, seed: int) -> np.ndarray:
        """(len(anchors), hard_negatives) rows, hardest first, -1 where the cache has too few."""
        distinct, positions = np.unique(anchors, return_inverse=True)
        cached = self._choose_cache(distinct, np.random.default_rng(seed))
        encoded = encode_frames(self.encoder, self.frames.take(cached), self.loader, "Mining")
        cached = cached[encoded.readable]
        descriptors = torch.from_numpy(encoded.descriptors).to(self.encoder.device)
        log.info(
            "Mining cache: %d frames, %.1f MB, for %d batches",
            *(len(cached), encoded.descriptors.nbytes / 1e6, self.batches_per_refresh),
        )

        count = min(self.settings.hard_negatives, len(cached))
        mined = np.full((len(distinct), self.settings.hard_negatives), -1)
        readable = np.flatnonzero(np.isin(distinct, cached))
        for start in range(0, len(readable), _ANCHORS_PER_CHUNK):
            chunk = readable[start : start + _ANCHORS_PER_CHUNK]
            similarity = descriptors[np.searchsorted(cached, distinct[chunk])] @ descriptors.T
            allowed = torch.from_numpy(self.source.negative.holds(distinct[chunk], cached))
            best = similarity.cpu().masked_fill(~allowed, -torch.inf).topk(count)
            found = best.values.isfinite().numpy()
            mined[chunk, :count] = np.where(found, cached[best.indices.numpy()], -1)
        return mined[positions]

    def _choose_cache(self, anchors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Sorted rows, at most `cache_size` of them."""
        if len(self.frames) <= self.settings.cache_size:
            return np.arange(len(self.frames))
        each = self.settings.cache_size // len(anchors) - 1
        candidates = self.source.negative.draw(anchors, each, rng)
        return np.union1d(anchors, candidates[candidates >= 0])
