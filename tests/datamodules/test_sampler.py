import numpy as np
import pyarrow as pa
import pytest

from pit30m_retrieval.datamodules.sampler import TupleSampler
from pit30m_retrieval.datamodules.tuples import TupleRules, TupleSource
from pit30m_retrieval.frames.table import FrameTable


@pytest.fixture(scope="module")
def source():
    frames = FrameTable(pa.table({"x": np.arange(21.0), "y": np.zeros(21)}))
    return TupleSource(frames, TupleRules(per_batch=4))


def drawn(*arguments, **options):
    """(batches, tuples, frames, 3): each frame's row and its two seeds."""
    requests = TupleSampler(*arguments, **options)
    return np.array([np.c_[request.rows, request.seeds].reshape(4, 3, 3) for request in requests])


@pytest.mark.parametrize("world_size", [1, 2, 3])
def test_ranks_share_out_each_epoch_in_a_new_order(source, world_size):
    ranks = [drawn(source, 0, range(21), rank, world_size) for rank in range(world_size)]
    assert [len(batches) for batches in ranks] == [21] * world_size
    epochs = np.stack(ranks, axis=1)[..., 0, 0].reshape(-1, 21)
    assert (np.sort(epochs) == np.arange(21)).all()
    assert len(np.unique(epochs, axis=0)) == len(epochs)


def test_the_seed_decides_the_batches(source):
    np.testing.assert_array_equal(drawn(source, 3, range(8)), drawn(source, 3, range(8)))
    assert (drawn(source, 3, range(8)) != drawn(source, 4, range(8)))[..., 0].mean() > 0.8


def test_a_resumed_run_draws_what_an_unbroken_one_does(source):
    whole = drawn(source, 0, range(12), 1, 2)
    np.testing.assert_array_equal(drawn(source, 0, range(7, 12), 1, 2), whole[7:])


def test_a_tuple_shares_one_seed_and_each_frame_has_its_own(source):
    batches = np.concatenate([drawn(source, 0, range(5), rank, 2) for rank in range(2)])
    assert (batches[..., 1] == batches[:, :, :1, 1]).all()
    assert [len(np.unique(batches[..., seed])) for seed in (1, 2)] == [40, 120]


def test_mined_negatives_reach_their_own_anchors_and_are_refreshed(source):
    class Miner:
        batches_per_refresh, first_batch = 3, 2

        def mine(self, anchors, seed):
            return (100 * seed + anchors)[:, None]

    rows = drawn(source, 0, range(9), 1, 2, Miner())[..., 0]
    assert rows[:2].max() < 21
    assert (rows[2:, :, 2] - rows[2:, :, 0] == np.c_[[200, 200, 200, 500, 500, 500, 800]]).all()
