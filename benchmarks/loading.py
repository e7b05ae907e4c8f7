"""The loader's CPU time for a frame, and the bytes of a training step, against an earlier commit.

    python benchmarks/loading.py --photograph A.jpg --sweep A.bin

Each version runs in a process of its own, and they take turns. A loading process reads default
training batches of 48 frames, and its time counts with that of the process that receives them.
The photograph is enlarged to 1920 x 1200, Pit30M's size. The KITTI sweep is also saved in Pit30M's
format, with made-up values in the fields that are not read.
"""

import argparse
import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import lz4.frame
import numpy as np
from PIL import Image

ROOT = Path(__file__).parents[1]
FRAMES_PER_STEP = 48
RESNET = ["model=resnet50", "model.weights=null"]
REDUCED = ["model.reduced_decoding=true"]
# The file, the settings of both versions, the settings of today's alone, and the steps to time.
CASES = [
    ("kitti.bin", ["model=bev_resnet50"], [], 4),
    ("pit30m.npz.lz4", ["model=bev_resnet50"], [], 4),
    ("kitti.bin", ["model=pointnetvlad"], [], 4),
    ("pit30m.npz.lz4", ["model=pointnetvlad"], [], 4),
    ("image.jpg", RESNET, REDUCED, 2),
    ("image.webp", RESNET, REDUCED, 1),
    ("image.webp", RESNET, [], 1),
]


def measure(file, overrides, steps):
    """With whichever version of the package this process finds."""
    import pyarrow as pa
    import torch

    from pit30m_retrieval.config.composing import compose
    from pit30m_retrieval.datamodules import stream
    from pit30m_retrieval.datamodules.augment import Augmentation
    from pit30m_retrieval.frames.table import FrameTable
    from pit30m_retrieval.models.encoder import build_encoder

    torch.set_num_threads(1)
    encoder = build_encoder(compose("train", overrides)["model"])
    columns = {encoder.sensor: [file], "x": [0.0], "y": [0.0]}
    if file.endswith(".lz4"):
        columns["lidar_format"] = ["pit30m"]
    dataset = stream.FrameDataset(FrameTable(pa.table(columns)), encoder, Augmentation())
    one, step = (
        stream.FrameRequest(np.zeros(count, int), np.zeros((count, 2), int))
        for count in (1, FRAMES_PER_STEP)
    )
    dataset[one].check(stream.LoaderSettings())  # which also loads the compiled kernels

    def cpu_s(requests):
        start_s = sum(os.times()[:4])
        for _ in stream.make_loader(dataset, requests, stream.LoaderSettings(workers=1)):
            pass
        return sum(os.times()[:4]) - start_s

    to_start_s = cpu_s([one])
    frame_ms = 1e3 * (cpu_s([one] + [step] * steps) - to_start_s) / (steps * FRAMES_PER_STEP)
    return frame_ms, len(pickle.dumps(dataset[one])) * FRAMES_PER_STEP / 1e6


def write_frames(photograph, sweep, folder):
    image = Image.open(photograph).convert("RGB").resize((1920, 1200))
    for name in ("image.jpg", "image.webp"):
        image.save(folder / name, quality=92)
    points = np.fromfile(sweep, np.float32).reshape(-1, 4)
    points.tofile(folder / "kitti.bin")
    xyz, intensity = points[:, :3], (255 * points[:, 3]).astype(np.uint8)
    unread = {"points": xyz + 100, "seconds": np.linspace(0, 0.1, len(xyz))}
    unread |= {"laser_id": intensity, "raw_power": intensity, "laser_theta": points[:, 0]}
    np.savez(archive := io.BytesIO(), points_H_sensor=xyz, intensity=intensity, **unread)
    (folder / "pit30m.npz.lz4").write_bytes(lz4.frame.compress(archive.getvalue()))


def start(checkout):
    return subprocess.Popen(
        [sys.executable, __file__, "serve"],
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(version, *case):
    print(json.dumps(case), file=version.stdin, flush=True)
    return json.loads(version.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--photograph", type=Path, required=True)
    parser.add_argument("--sweep", type=Path, required=True)
    parser.add_argument("--baseline", default="9193ab9", help="the last commit with dense grids")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_frames(options.photograph, options.sweep, folder)
        tree = subprocess.check_output(["git", "-C", ROOT, "archive", options.baseline])
        with tarfile.open(fileobj=io.BytesIO(tree)) as archive:
            archive.extractall(folder / "baseline", filter="data")
        print("| Frames | Settings | ms a frame | MB a step |\n|---|---|---|---|")
        with start(folder / "baseline") as before, start(ROOT) as today:
            for name, shared, own, steps in CASES:
                file = str(folder / name)
                runs = [
                    (ask(before, file, shared, steps), ask(today, file, shared + own, steps))
                    for _ in range(options.repeats)
                ]
                figures = [
                    f"{old:.1f} to {new:.1f} ({old / new:.1f}x)"
                    for old, new in np.min(runs, axis=0).T
                ]
                print(
                    "|", " | ".join([name, " ".join(shared[:1] + own), *figures]), "|", flush=True
                )


if __name__ == "__main__":
    if sys.argv[1:] == ["serve"]:
        for line in sys.stdin:
            print(json.dumps(measure(*json.loads(line))), flush=True)
    else:
        main()
