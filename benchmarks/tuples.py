"""Time and peak memory of one epoch of training tuples, as a city grows at constant density.

    python benchmarks/tuples.py [FRAMES ...]

The frames are synthetic positions, and the rules are the paper's. No sensor file is read. Each
size runs in a process of its own, and the first size is the baseline.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import time

import numpy as np
import pyarrow as pa

from pit30m_retrieval.datamodules.sampler import TupleSampler
from pit30m_retrieval.datamodules.tuples import TupleRules, TupleSource
from pit30m_retrieval.frames.table import FrameTable

TRIPS = 10
STREET_M = 1000  # each trip takes a frame every metre
BLOCK_M = 100


def city(count: int) -> FrameTable:
    """Parallel streets, each driven by every trip. A larger city has more streets."""
    rng = np.random.default_rng(0)
    trip, along = np.divmod(np.arange(count), count // TRIPS)
    street, metre = np.divmod(along, STREET_M)
    columns = {
        "x": metre + rng.random(count),
        "y": street * BLOCK_M + rng.normal(0, 0.5, count),
        "yaw_deg": rng.normal(0, 5, count),
        "trip": pa.array(trip).cast(pa.string()),
    }
    return FrameTable(pa.table(columns))


def draw_epoch(frames: FrameTable) -> int:
    source = TupleSource(frames, TupleRules())
    batches = range(math.ceil(len(source.anchors) / source.rules.per_batch))
    rows = sum(len(request.rows) for request in TupleSampler(source, 0, batches))
    return rows // source.tuple_size


def peak_mb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(count: int) -> tuple[int, float, float]:
    """Tuples, CPU seconds, and megabytes above those of the loaded libraries, table included."""
    draw_epoch(city(1000))  # compiles the kernels
    idle_mb = peak_mb()
    frames = city(count)
    start_s = time.process_time()
    tuples = draw_epoch(frames)
    return tuples, time.process_time() - start_s, peak_mb() - idle_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("frames", nargs="*", type=int, default=[10**6, 3 * 10**6, 10**7])
    sizes = parser.parse_args().frames
    print(f"{'frames':>12} {'tuples':>12} {'CPU s':>8} {'ratio':>6} {'peak MB':>8} {'ratio':>6}")
    baseline = None
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count, (tuples, cpu_s, memory_mb) in zip(sizes, pool.imap(measure, sizes), strict=True):
            baseline = baseline or (cpu_s, max(memory_mb, 1))
            print(
                f"{count:12,} {tuples:12,} {cpu_s:8.1f} {cpu_s / baseline[0]:6.1f} "
                f"{memory_mb:8.0f} {memory_mb / baseline[1]:6.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
