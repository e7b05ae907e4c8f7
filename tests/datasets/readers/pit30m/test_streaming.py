"""Pit30M from a moto server on loopback."""

import json

import numpy as np
import pytest
import torch

from pit30m_retrieval.datamodules.stream import (
    FrameDataset,
    LoaderSettings,
    in_batches,
    make_loader,
)
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.models.encoder import new_encoder
from tests.datasets.readers.pit30m import made_up_logs as made

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

BUCKET = "s3://pit30m"
CNN = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]}


def load(table, batch_size=6, **settings):
    dataset = FrameDataset(table, new_encoder(CNN, 0))
    requests = in_batches(np.arange(len(table)), batch_size)
    return list(make_loader(dataset, requests, LoaderSettings(**settings)))


def test_the_bucket_reads_like_the_folder_and_only_once(s3, read, copy, caplog):
    s3.delay_s = 0.05
    s3.faults["index_v02.npz"] += [503, "cut"]
    s3.faults["/pit30m/"] += [500, "cut"]
    remote, local = read(BUCKET, split_by="area"), read(split_by="area")
    assert s3.most_at_once >= 3 and not any(s3.faults.values())
    as_text = json.dumps(local.columns.to_pylist(), ensure_ascii=False)
    assert remote.columns.to_pylist() == json.loads(as_text.replace(str(copy), BUCKET))

    s3.behave()
    caplog.clear()
    assert read(BUCKET, split_by="area").columns.equals(remote.columns)
    assert s3.requests == []
    assert "readable image index: 2," in caplog.text
    read(BUCKET, split_by="area", logs=made.CLEAN, refresh=True)
    assert (f"/pit30m/{made.CLEAN}/all_poses.npz", 200) in s3.requests


def test_an_outage_stops_the_run_and_loses_no_log(s3, read):
    s3.faults[f"{made.NO_PARTITIONS}/wgs84.npz"] += [503] * 3
    with pytest.raises(UserError, match=r"wgs84\.npz: the server failed with HTTP 503, in 3 tries"):
        read(BUCKET)
    s3.behave()
    assert read(BUCKET).filled("gps_x").sum() == read().filled("gps_x").sum()
    assert not any(made.CLEAN in path or "all_poses" in path for path, _ in s3.requests)


@pytest.mark.parametrize(
    ("path", "logs", "message"),
    [
        (BUCKET, [made.CLEAN.replace("a", "f")], "has no log 00000001-ffff"),
        (f"{BUCKET}/{made.CLEAN.replace('a', 'f')}", None, "has no usable frames"),
        (f"{BUCKET}/elsewhere", None, "holds no Pit30M logs"),
        ("s3://no-bucket", None, "there is no such folder"),
    ],
)
def test_a_missing_log(s3, read, path, logs, message):
    with pytest.raises(UserError, match=message):
        read(path, logs=logs)


def test_workers_stream_through_faults_and_then_from_the_cache(s3, read):
    table = read(BUCKET, logs=made.CLEAN)  # connections are open before the workers fork
    expected = torch.cat([batch.inputs for batch in load(read(logs=made.CLEAN), workers=0)])
    s3.behave()
    s3.faults["000002.day.webp"] += [503, "cut"]
    s3.faults["000007.day.webp"] += ["cut", 429]
    for _ in range(2):
        assert torch.equal(torch.cat([batch.inputs for batch in load(table, workers=2)]), expected)
        assert len(s3.requests) == 12 + 4


@pytest.mark.parametrize("downloads", [1, 4])
def test_a_batch_is_fetched_many_at_a_time(s3, read, downloads):
    table = read(BUCKET, logs=made.CLEAN, every=2)
    s3.behave()
    s3.delay_s = 0.3 if downloads > 1 else 0.02
    load(table, workers=0, downloads=downloads)
    assert s3.most_at_once == downloads


def test_a_white_image_is_skipped_but_a_lost_one_stops_the_run(s3, read, caplog):
    s3.faults["000011.night.webp"] += ["cut"] * 3
    first, last = load(read(BUCKET, logs=made.FAULTY), batch_size=3)
    assert first.readable.tolist() == [False, True, True]  # white, purple, plain
    first.check(LoaderSettings())
    assert "000005.night.webp is blank" in caplog.text
    with pytest.raises(UserError, match=r"000011\.night\.webp: the server's reply was cut short"):
        last.check(LoaderSettings())


@pytest.mark.slow
def test_eval_from_the_bucket(s3, run_cli, tmp_path):
    s3.faults[".lz4"] += [500, "cut"]
    data = ["data=pit30m", f"data.path={BUCKET}", "data.queries=5", "data.sensors=lidar"]
    result = run_cli("eval", "model=spectral", *data, "loader.workers=2", f"output_dir={tmp_path}")
    assert result.code == 0, result.err
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["counts"]["queries"] == 5
    assert metrics["all"]["method"]["within_pct"]["0.25"] == 100
