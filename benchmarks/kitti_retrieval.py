"""LiDAR encoders on KITTI 05 and 06, beside their untrained starts and with turned queries.

    python benchmarks/kitti_retrieval.py KITTI_BEV_FOLDER [CHECKPOINT ...]

The folder holds 00.csv, 05.csv and 06.csv. Cells are the percent of covered queries whose best
match is within 1 m / 5 m.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

from pit30m_retrieval.datamodules.encoding import encode_frames, frame_sampler
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.geometry.poses import rotation_from_yaw
from pit30m_retrieval.models.checkpoint import load_encoder
from pit30m_retrieval.models.encoder import new_encoder

LOADER = LoaderSettings(workers=0)
COVERED_M = 5


def encoders(folder, checkpoints):
    yield "spectral", new_encoder({"encoder": "spectral"}, seed=0)
    training_frames = benchmark_frames(read_table(folder / "00.csv"))[0]
    for trained in map(load_encoder, checkpoints):
        start = new_encoder(trained.spec, seed=0)
        start.fit_start(frame_sampler(start, training_frames, LOADER, seed=0))
        yield f"{trained.name}, untrained", start
        yield trained.name, trained


def embed_turned(encoder, frames, yaws_rad):
    descriptors = []
    for row, yaw_rad in enumerate(yaws_rad):
        points = load_reading(frames.row(row), "lidar")
        points[:, :3] = points[:, :3] @ rotation_from_yaw(yaw_rad)
        descriptors.append(encoder.embed(torch.stack([encoder.preprocess(points)])))
    return np.concatenate(descriptors)


def cells(encoder, table):
    mapped, queries = benchmark_frames(read_table(table))
    queries = queries.take(np.flatnonzero(KDTree(mapped.xy).query(queries.xy)[0] <= COVERED_M))
    database = encode_frames(encoder, mapped, LOADER, "Map").descriptors
    at_random = np.random.default_rng(0).uniform(-np.pi, np.pi, len(queries))
    for yaws_rad in (0 * at_random, at_random):
        best = (embed_turned(encoder, queries, yaws_rad) @ database.T).argmax(axis=1)
        errors_m = np.linalg.norm(mapped.xy[best] - queries.xy, axis=1)
        yield " / ".join(f"{100 * np.mean(errors_m <= limit_m):.1f}" for limit_m in (1, 5))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("checkpoints", type=Path, nargs="*")
    options = parser.parse_args()
    print("| Encoder | 05 | 05, turned | 06 | 06, turned |\n|---|---|---|---|---|")
    for name, encoder in encoders(options.folder, options.checkpoints):
        tables = (options.folder / f"{sequence}.csv" for sequence in ("05", "06"))
        row = [name, *(cell for table in tables for cell in cells(encoder, table))]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
