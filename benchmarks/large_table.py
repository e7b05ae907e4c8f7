"""Private memory and time to start of train, eval and export, on a synthetic table like Pit30M's.

    python benchmarks/large_table.py FOLDER [--frames N] [--baseline-frames N] [--csv]

Every job is a process of its own, whose anonymous memory (Linux) is sampled from outside. The same
job's peak on a table of 20,000 frames is taken off. The baseline keeps its table in memory. The
encoder is small, and validation is cut to 256 map frames. A map's descriptors after the first batch
are random, as embedding would take days; with 8 values they get no index.

FOLDER needs 1.3 kB a frame. It keeps the tables and the cache, so empty it to time a first start.
"""

import argparse
import math
import multiprocessing
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from multiprocessing.queues import SimpleQueue
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from PIL import Image

TRIP_FRAMES, QUERIES, FLOOR_FRAMES = 10_000, 64, 20_000
TRIPS_PER_STREET, STEP_M = 20, 0.5
IMAGES, PIECE_ROWS = 16, 2**16
MODEL = {"backbone": "resnet10", "weights": None, "image_size": [32, 32], "descriptor_size": 8}


class Run(NamedTuple):
    peak_bytes: int
    first_wall_s: float  # to the first step or batch
    first_cpu_s: float
    cpu_s: float


def trip(number: int, split: str, count: int, files: pa.Array) -> pa.Table:
    """One drive along a street, with the columns of a Pit30M camera."""
    rng, at = np.random.default_rng(number), np.arange(count)
    x = 585_000 + (at + rng.random()) * STEP_M * TRIP_FRAMES / count
    y = 4_477_000 + number // TRIPS_PER_STREET * 50 + rng.normal(0, 0.5) + 0 * x
    submaps = pa.array([str(uuid.UUID(int=n)) for n in range(100)])
    columns = {
        "image": files.take(at % IMAGES),
        "trip": pa.repeat(str(uuid.UUID(int=number)), count),
        "split": pa.repeat(split, count),
        "timestamp_ns": 1_500_000_000 * 10**9 + (number * TRIP_FRAMES + at) * 10**8,
        **{"x": x, "y": y, "gps_x": x + 3, "gps_y": y - 2},
        "submap_id": submaps.take((x - 585_000).astype(int) // 100),
    }
    constants = {"z": 230, "qx": -0.5, "qy": 0.5, "qz": -0.5, "qw": 0.5, "fx": 30, "fy": 30}
    constants |= {"cx": 16, "cy": 16, "shutter_s": 0.001, "gain_db": 1, "sun_altitude_deg": 40}
    return pa.table(columns | {name: np.full(count, float(v)) for name, v in constants.items()})


def write_city(path: Path, frames: int) -> Path:
    """All frames are map frames, but for a few queries among them. The paths are 130 letters."""
    if path.exists():
        return path
    images = path.parent / "images".ljust(120 - len(str(path.parent)), "_")
    images.mkdir(parents=True, exist_ok=True)
    files = pa.array([str(images / f"{number:05}.jpg") for number in range(IMAGES)])
    for number, file in enumerate(files.to_pylist()):
        Image.fromarray(np.random.default_rng(number).integers(0, 255, (32, 32, 3), "u1")).save(
            file
        )
    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pq.ParquetWriter
    with kind(path, trip(0, "val", 1, files).schema) as writer:
        for number in range(frames // TRIP_FRAMES):
            writer.write_table(trip(number, "train", TRIP_FRAMES, files))
            for split in ("val", "test") if number == 0 else ():
                writer.write_table(trip(1, split, QUERIES, files))
    return path


def work(job: str, table: Path, in_memory: bool, times: "SimpleQueue[tuple[float, float]]") -> None:
    from pytorch_lightning.callbacks import LambdaCallback

    import pit30m_retrieval as retrieval
    from pit30m_retrieval.datamodules.encoding import EncodedBatch, encode_batches
    from pit30m_retrieval.frames.storage import table_cache
    from pit30m_retrieval.mapping import export

    def note_time(*_: Any, **__: Any) -> None:
        times.put((time.time(), time.process_time()))

    def first_batch_then_random(encoder: Any, frames: Any, *more: Any) -> Iterator[EncodedBatch]:
        yield (first := next(encode_batches(encoder, frames, *more)))
        note_time()
        rng = np.random.default_rng(0)
        for start in range(len(first.rows), len(frames), PIECE_ROWS):
            rows = np.arange(start, min(start + PIECE_ROWS, len(frames)))
            random = rng.random((len(rows), first.descriptors.shape[1]), np.float32)
            yield EncodedBatch(rows, np.ones(len(rows), bool), random)

    if in_memory:
        table_cache.LARGE_ROWS = math.inf
    output, common = table.parent / "output", {"loader": {"workers": 0}}
    model = [
        "model=resnet50",
        *(f"model.{k}={v}".replace("None", "null") for k, v in MODEL.items()),
    ]
    if job == "train":
        settings = ["trainer.max_steps=3", "validation.max_map_frames=256"]
        callbacks = [LambdaCallback(on_train_batch_end=note_time)]
        retrieval.train(table, output, [*model, *settings], callbacks=callbacks, **common)
    else:
        export.encode_batches = first_batch_then_random
        run = retrieval.evaluate if job == "eval" else retrieval.export_map
        run(table, output, [*model, "check_map=false"], **common)
    note_time()


def measure(job: str, table: Path, in_memory: bool = False) -> Run:
    spawn = multiprocessing.get_context("spawn")
    times, peak_kb, start_s = spawn.SimpleQueue(), 0, time.time()
    process = spawn.Process(target=work, args=(job, table, in_memory, times))
    process.start()
    while process.is_alive():
        if found := re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            peak_kb = max(peak_kb, int(found[1]))
        time.sleep(0.05)
    assert process.exitcode == 0
    noted = [times.get() for _ in iter(times.empty, True)]
    shutil.rmtree(table.parent / "output")
    return Run(1024 * peak_kb, noted[0][0] - start_s, noted[0][1], noted[-1][1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--frames", type=int, default=30_000_000)
    parser.add_argument("--baseline-frames", type=int, default=1_000_000, help="0 for none")
    parser.add_argument("--jobs", nargs="+", default=["train", "train", "eval", "export"])
    parser.add_argument("--csv", action="store_true", help="in place of Parquet")
    options = parser.parse_args()
    folder = options.folder.absolute()
    os.environ["PIT30M_RETRIEVAL_CACHE"] = str(folder / "cache")
    floor, baseline, large = (
        write_city(folder / f"{frames}.{'csv' if options.csv else 'parquet'}", frames)
        for frames in (FLOOR_FRAMES, options.baseline_frames, options.frames)
    )
    print("job | table | frames | peak GB | private bytes a frame | to the first step or batch:")
    print("wall s | CPU s | whole job: CPU s | cache GB")

    def show(job: str, kind: str, table: Path) -> None:
        run, frames = measure(job, table, kind == "in memory"), int(table.stem)
        per_frame = (run.peak_bytes - floors[job]) / (frames - FLOOR_FRAMES)
        cached = sum(file.stat().st_size for file in folder.glob("cache/tables/*/*"))
        print(
            f"{job:6} | {kind:9} | {frames:10,} | {run.peak_bytes / 1e9:5.2f} | {per_frame:5.0f} | "
            f"{run.first_wall_s:4.0f} | {run.first_cpu_s:4.0f} | {run.cpu_s:4.0f} | "
            f"{cached / 1e9:.1f}",
            flush=True,
        )

    floors: dict[str, int] = {}
    for job in options.jobs:
        if job not in floors:
            floors[job] = measure(job, floor, in_memory=True).peak_bytes
        show(job, "mapped", large)
    for job in floors if options.baseline_frames else ():
        show(job, "in memory", baseline)


if __name__ == "__main__":
    main()
