"""Frames a second from S3, as ratios to fetching them one by one.

    python benchmarks/streaming.py [--delay-ms 150] [--full-size] [--logs 1518]

A moto server on loopback holds back each reply. The frames are synthetic and go through the
loader, but through no encoder. By default they are 260 kB and quick to decode, which leaves the
fetching; `--full-size` makes them 1920 x 1200 WebP images, like Pit30M's. `--logs` times the
indexing of that many made-up logs instead. The server needs about as much CPU time as the loader,
so run this on an idle machine.
"""

import argparse
import io
import multiprocessing
import os
import sys
import tempfile
import time
import uuid
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # for the tests' server and logs

from tests.datasets.pit30m import made_up_logs

from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.frames.table_io import make_table
from tests.loopback_s3 import serve

FRAMES = 640
BASELINE_FRAMES = 20
BASELINE_LOGS = 10
MODEL = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]}


def image_file(full_size: bool) -> bytes:
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (270, 320, 3), np.uint8))
    content = io.BytesIO()
    if full_size:
        image.resize((1920, 1200)).save(content, "webp", quality=30)
    else:
        image.save(content, "bmp")
    return content.getvalue()


def run_server(options: argparse.Namespace, parent: Connection) -> None:
    files = {}
    if options.logs:
        wanted = ("wgs84.npz", f"lidars/{made_up_logs.LIDAR}/index/index_v02.npz")
        one_log = made_up_logs.log_files(made_up_logs.CLEAN)
        for number in range(options.logs):
            files |= {f"{uuid.UUID(int=number)}/{name}": one_log[name] for name in wanted}
    else:
        files = dict.fromkeys(map(str, range(FRAMES)), image_file(options.full_size))
    with serve() as s3:
        for name, content in files.items():
            s3.put("pit30m", name, content)
        s3.delay_s = options.delay_ms / 1000
        parent.send(s3.endpoint)
        parent.recv()


def frames_per_s(count: int, **settings: int) -> float:
    from pit30m_retrieval.datamodules import stream
    from pit30m_retrieval.models.encoder import new_encoder

    table = make_table({"image": [f"s3://pit30m/{row}" for row in range(count)]}, "the bucket")
    dataset = stream.FrameDataset(table, new_encoder(MODEL, 0))
    loader = stream.LoaderSettings(**settings)
    requests = stream.in_batches(np.arange(count), loader.batch_size)
    start = time.perf_counter()
    loaded = sum(len(batch.inputs) for batch in stream.make_loader(dataset, requests, loader))
    assert loaded == count
    return count / (time.perf_counter() - start)


def logs_per_s(names: list[str], at_once: bool) -> float:
    start = time.perf_counter()
    for path in ["s3://pit30m"] if at_once else [f"s3://pit30m/{name}" for name in names]:
        DataSource(reader="pit30m", path=path, sensors="lidar").read()
    return len(names) / (time.perf_counter() - start)


def measure(options: argparse.Namespace) -> dict[str, float]:
    if options.logs:
        names = [str(uuid.UUID(int=number)) for number in range(options.logs)]
        logs_per_s(names[:1], at_once=False)  # imports
        return {
            "one by one": logs_per_s(names[1 : 1 + BASELINE_LOGS], at_once=False),
            "first run": logs_per_s(names, at_once=True),
            "from the cache": logs_per_s(names, at_once=True),
        }
    count = FRAMES // 5 if options.full_size else FRAMES
    os.environ["PIT30M_RETRIEVAL_CACHE_GB"] = "0"
    frames_per_s(1, workers=0)  # imports
    rates = {
        "one by one": frames_per_s(BASELINE_FRAMES, workers=0, downloads=1),
        "32 at once, no workers": frames_per_s(count, workers=0),
    }
    del os.environ["PIT30M_RETRIEVAL_CACHE_GB"]
    return rates | {"defaults": frames_per_s(count), "from the cache": frames_per_s(count)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--delay-ms", type=float, default=150)
    parser.add_argument("--full-size", action="store_true")
    parser.add_argument("--logs", type=int)
    options = parser.parse_args()
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", no_proxy="127.0.0.1")
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=run_server, args=(options, theirs), daemon=True)
    server.start()
    theirs.close()
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(AWS_ENDPOINT_URL_S3=ours.recv(), PIT30M_RETRIEVAL_CACHE=cache)
        rates = measure(options)
    ours.send("done")
    server.join()
    unit = "logs" if options.logs else "frames"
    for name, rate in rates.items():
        print(f"{name:<24}{rate:8.1f} {unit}/s {rate / rates['one by one']:7.1f}x")


if __name__ == "__main__":
    main()
