"""Building geometry and refining a table of queries on all cores, beside the same on one.

    python benchmarks/every_core.py DATA

DATA holds the real recordings. It takes about a minute on 2 cores, and needs an idle machine with
OMP_NUM_THREADS unset. "CPU" is the work of all processes over that of the one: what sharing costs.
"""

import argparse
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pit30m_retrieval import Database, Localizer, export_map, read_table
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.workers import cores_per_rank
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.localization.refinement.choice import keep_geometry

LOADER = LoaderSettings(workers=0)
SMALL_VLAD = ["model=vlad", "model.clusters=8", "model.keypoints=100"]
SETS = {"lidar": ("nclt_scans", ["model=spectral"]), "camera": ("kitchen", SMALL_VLAD)}
MOST_QUERIES = {"lidar": 250, "camera": 45}


def compare(name: str, count: int, work: Callable[[int], np.ndarray]) -> None:
    """`work` is given the number of cores, and returns what must not depend on it."""
    results, spent_s = [], []
    for cores in (1, cores_per_rank()):
        torch.set_num_threads(cores)
        cv2.setNumThreads(cores)
        began_s = np.array([time.perf_counter(), sum(os.times()[:4])])
        with threadpool_limits(cores, "blas"):
            results.append(work(cores))
        spent_s.append([time.perf_counter(), sum(os.times()[:4])] - began_s)
    (one_s, one_cpu_s), (all_s, all_cpu_s) = spent_s
    same = np.array_equal(*results, equal_nan=True)
    print(
        f"{name:16} {count:6} {one_s:10.1f} {all_s:11.1f} {one_s / all_s:8.2f} "
        f"{all_cpu_s / one_cpu_s:5.2f} {same!s:>5}",
        flush=True,
    )


def measure(method: str, data: Path, folder: Path) -> None:
    name, model = SETS[method]
    map_frames, queries = benchmark_frames(read_table(data / name / "frames.csv"))
    queries = queries.take(np.arange(min(len(queries), MOST_QUERIES[method])))
    export_map(map_frames, folder / "bare", model, check_map=False)
    warm = Localizer.open(folder / "bare", refine=method)
    warm.localize_frames(queries.take(np.arange(1)), LOADER)  # loads the kernels
    embedded = list(warm.embed_frames(queries, LOADER))

    def build(cores: int) -> np.ndarray:
        path = shutil.copytree(folder / "bare", folder / str(cores), dirs_exist_ok=True)
        database = keep_geometry({"method": method}, Database.open(path))
        (name,) = (name for name in database.manifest.files if name.endswith(".0.arrow"))
        return np.fromfile(path / name, np.uint8)

    def refine(cores: int) -> np.ndarray:
        found = Localizer.open(folder / str(cores)).localize_frames(queries, LOADER, embedded)
        return np.r_[found.T_world_sensor.ravel(), found.confidence]

    compare(f"{method} geometry", len(map_frames), build)
    compare(f"{method} queries", len(queries), refine)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=SETS)
    arguments = parser.parse_args()
    print(f"{'':16} frames  1 core, s  {cores_per_rank()} cores, s speed-up   CPU  same")
    for method in [arguments.only] if arguments.only else SETS:
        with tempfile.TemporaryDirectory() as folder:
            measure(method, arguments.data, Path(folder))


if __name__ == "__main__":
    main()
