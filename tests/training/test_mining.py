from itertools import pairwise

import numpy as np
import pytest

from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.tuples import TupleSource
from pit30m_retrieval.frames.splits import map_frames
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.training.mining import HardNegativeMiner
from pit30m_retrieval.training.module import RetrievalModule
from pit30m_retrieval.training.train import train

RING = {"negative_min_m": 4, "negative_max_m": 12, "strict_negatives": False, "negatives": 2}


@pytest.fixture
def make_miner(city, tiny_run):
    def make(**options):
        settings = tiny_run(tuples=RING, mining={"hard_negatives": 2, **options})
        frames, encoder = map_frames(city), new_encoder(settings.model, seed=0)
        source = TupleSource(frames, settings.tuples)
        return HardNegativeMiner(encoder, frames, source, settings.mining, settings.loader)

    return make


def gaps(points):
    return np.linalg.norm(points[:, None] - points, axis=2)


def test_mined_negatives_are_the_hardest_that_obey_the_radius(make_miner):
    miner = make_miner()
    anchors = miner.source.anchors[:, None]
    mined = miner.mine(anchors.ravel(), seed=0)
    descriptors = encode_frames(miner.encoder, miner.frames, miner.loader, "").descriptors
    unlike, apart_m = gaps(descriptors.astype(np.float64)) ** 2, gaps(miner.frames.xy)
    unlike[(apart_m < 4) | (apart_m > 12)] = np.inf
    hardest = np.sort(unlike[anchors.ravel()], axis=1)[:, :2]
    np.testing.assert_allclose(unlike[anchors, mined], hardest, atol=1e-6)
    at_random = miner.source.draw(anchors.ravel(), np.random.default_rng(0))[:, -2:]
    assert unlike[anchors, mined].mean() < 0.5 * unlike[anchors, at_random].mean()


def test_the_cache_is_bounded_and_leaves_the_encoder_as_it_was(make_miner, monkeypatch, caplog):
    caplog.set_level("INFO", "pit30m_retrieval")
    miner, calls = make_miner(cache_size=45, candidates=4), []
    miner.encoder.register_forward_hook(
        lambda encoder, _, out: calls.append((len(out), encoder.training or out.requires_grad))
    )
    monkeypatch.delenv("TMPDIR", raising=False)
    anchors = miner.source.anchors[:8]
    mined = miner.mine(anchors, seed=0)
    sizes, learning = zip(*calls, strict=True)
    assert miner.batches_per_refresh == 2  # 45 frames, at 4 anchors of 5 frames a batch
    assert 8 < sum(sizes) <= 45 and f"Mining cache: {sum(sizes)} frames" in caplog.text
    assert not any(learning) and miner.encoder.training
    apart_m = gaps(miner.frames.xy)[anchors[:, None], mined]
    assert (mined >= 0).all() and ((apart_m >= 4) & (apart_m <= 12)).all()


@pytest.mark.parametrize("workers", [0, 1])
def test_steps_get_the_latest_negatives(workers, city, tiny_run, monkeypatch, tmp_path):
    handed_out, for_everyone, trained_on = [], [], []
    mine, step = HardNegativeMiner.mine, RetrievalModule.training_step

    def recording_mine(self, anchors, seed):
        for_everyone.append(mine(self, np.arange(len(self.frames)), seed))
        handed_out.extend(for_everyone[-1][anchors].tolist())
        return mine(self, anchors, seed)

    def recording_step(self, batch):
        assert self.encoder.training
        trained_on.extend(batch.rows.reshape(-1, 4)[:, 2:].tolist())
        return step(self, batch)

    monkeypatch.setattr(HardNegativeMiner, "mine", recording_mine)
    monkeypatch.setattr(RetrievalModule, "training_step", recording_step)
    settings = tiny_run(
        tuples=RING,
        mining={"hard_negatives": 2, "refresh_every_steps": 3, "start_step": 1},
        trainer={"max_steps": 7},
        loader={"workers": workers},
    )
    train(city, settings, tmp_path)
    assert trained_on[4:] == handed_out
    assert len(for_everyone) == 2
    assert all((old != new).any() for old, new in pairwise(for_everyone))


def test_a_cache_smaller_than_the_table_still_holds_each_anchors_ring(make_miner):
    whole, bounded = make_miner(), make_miner(cache_size=89, candidates=80)
    anchor = whole.source.anchors[:1]
    assert bounded.batches_per_refresh == 1
    assert bounded.mine(anchor, seed=0).tolist() == whole.mine(anchor, seed=0).tolist()
