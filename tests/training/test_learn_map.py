import math

import numpy as np
import pyarrow as pa
import pytest
import torch

from pit30m_retrieval import evaluate, load_encoder, train
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import as_benchmark, benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import rotation_from_yaw
from pit30m_retrieval.models.checkpoint import read_checkpoint
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.training.loss import Tuples, build_loss

SMALL = {
    "experiment": "learn_map",
    "model": {"widths": [16, 16, 32], "descriptor_size": 16},
    "tuples.per_batch": 8,
    "validation": {"max_queries": 20, "every_steps": 2},
}


def test_the_proxy_loss_gives_the_value_worked_by_hand():
    frames = FrameTable(pa.table({"x": [5e5, 5e5 + 2], "y": [4e6, 4e6]}))
    loss = build_loss({"name": "proxies", "temperature": 0.5, "anchor_weight": 3}).prepare(
        frames, 2, 1.0
    )
    loss.proxies.data = torch.eye(2)
    # A view midway between the two places, and the second frame as it is.
    positions, no_pairs = np.array([[5e5 + 1, 4e6, 0], [5e5 + 2, 4e6, 0]]), torch.zeros(2, 2).bool()
    descriptors = torch.tensor([[[1.0, 0.0]], [[1.0, 0.0]]])
    terms = loss(
        Tuples(
            descriptors, 0, 0, no_pairs, no_pairs, np.arange(2), positions, np.array([False, True])
        )
    )
    log_sum, wrong_share = math.log(1 + math.exp(2)), 1 / (1 + math.exp(2))
    assert terms.tolist() == pytest.approx(
        [log_sum - 1, log_sum - 2 * wrong_share + 3 * 2], abs=1e-5
    )


def test_the_network_ignores_a_turn_but_not_a_step_or_height(city):
    encoder, points = new_encoder({"encoder": "polar_net"}, 0), load_reading(city.row(0), "lidar")
    turned = np.column_stack([points[:, :3] @ rotation_from_yaw(np.pi / 2).T, points[:, 3]])
    clouds = (points, turned, points + np.array([2, 0, 0, 0]), points + np.array([0, 0, 2, 0]))
    first, *others = encoder.embed(torch.stack([encoder.preprocess(cloud) for cloud in clouds]))
    by_turn, by_step, by_height = np.linalg.norm(others - first, axis=1)
    assert by_turn < 0.25 * min(by_step, by_height)


@pytest.mark.slow
def test_it_reads_no_query_takes_its_range_from_the_map_and_resumes_exactly(city, tmp_path):
    frames, queries = benchmark_frames(city)
    gone = pa.table(
        {"lidar": [str(tmp_path / "none.bin")] * 15, "x": queries.xy[:, 0], "y": queries.xy[:, 1]}
    )
    table = as_benchmark(frames, FrameTable(gone))
    for folder, steps in (("unbroken", 4), ("resumed", 2), ("resumed", 4)):
        train(
            table,
            tmp_path / folder,
            trainer={"max_steps": steps},
            optimizer={"schedule": "plateau"},
            **SMALL,
        )
    ours, theirs = (
        read_checkpoint(tmp_path / run / "last.ckpt") for run in ("resumed", "unbroken")
    )
    torch.testing.assert_close(ours["state_dict"], theirs["state_dict"], rtol=0, atol=0)
    ranges_m = np.concatenate(
        [np.hypot(*load_reading(frames.row(row), "lidar")[:, :2].T) for row in range(90)]
    )
    learned_m = load_encoder(tmp_path / "resumed/best.ckpt").preprocess.range_m
    assert learned_m == pytest.approx(1.5 * np.percentile(ranges_m, 95), rel=0.05)


@pytest.mark.slow
def test_a_short_run_on_nclt_halves_the_misses_of_spectral(real_data, tmp_path):
    table = real_data / "nclt_scans/frames.csv"
    short = ["trainer.max_steps=200", "optimizer.warmup_steps=10", "validation.max_queries=100"]
    trained = train(table, tmp_path, short, experiment="learn_map")
    within = evaluate(table, checkpoint=trained).metrics["covered"]["method"]["within_pct"]
    assert within["5"] > 86 and within["1"] > 35  # `spectral` has 71.9 and 19.8
