"""Every encoder at a small size, before and after a short training on the synthetic city.

    python benchmarks/encoders.py [--steps N] [MODEL ...]

It shows that each one learns. The sizes are those of `experiment=smoke`, so it ranks nothing.
The baseline of each row is its own untrained start.
"""

import argparse
import contextlib
import io
import json
import time
from pathlib import Path

from pit30m_retrieval.cli.main import main as command
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.evaluation.evaluate import evaluate
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.simulation.recording import generate_city

CAMERA = ["resnet50", "netvlad", "dinov2", "vlad", "densevlad"]
LIDAR = [
    "bev_resnet50",
    "pointnet_max",
    "pointnetvlad",
    "pcan",
    "sparse_voxel",
    "bev_invariant",
    "spectral",
]
RECIPE = [
    "experiment=smoke",
    "loss=infonce",
    "tuples.positive_radius_m=1.5",
    "tuples.negative_min_m=3",
    "tuples.other_trip=true",
    "tuples.strict_negatives=false",
    "tuples.negatives=0",
    "tuples.per_batch=12",
    "augment.colour=0.4",
    "optimizer.lr=0.002",
    "optimizer.warmup_steps=10",
    "optimizer.schedule=cosine",
    "validation.max_queries=40",
    "validation.max_map_frames=160",
    "test_searches=[global]",
    "overwrite=true",
]


def untrained(spec: dict, table: Path, scratch: Path) -> dict | None:
    encoder, loader = new_encoder(spec, seed=0), LoaderSettings()
    if not encoder.learns:
        return None
    map_frames, queries = benchmark_frames(read_table(table))
    sample = frame_sampler(encoder, map_frames, loader, seed=0)
    encoder.fit_start(sample)
    encoder.fit_finish(sample)
    settings = SearchSettings(), MetricSettings()
    return evaluate(encoder, map_frames, queries, scratch, loader, *settings).metrics


def shares(metrics: dict | None) -> str:
    if metrics is None:
        return "-"
    within = metrics["all"]["method"]["within_pct"]
    return f"{within['1']:.1f} / {within['5']:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=CAMERA + LIDAR)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--folder", type=Path, default=Path("outputs/encoders"))
    options = parser.parse_args()
    table = options.folder / "city" / "frames.csv"
    if not table.exists():
        generate_city(table.parent, trips_per_split=(4, 1, 2), route_length_m=120)
    print(
        "| Model | Untrained, % within 1 m / 5 m | Trained or fitted | CPU s |\n|---|---|---|---|"
    )
    for model in options.models:
        folder, start_s = options.folder / model, time.process_time()
        own = [f"model={model}", f"trainer.max_steps={options.steps}", f"output_dir={folder}"]
        with contextlib.redirect_stdout(io.StringIO()):
            command(["train", *RECIPE, *own, f"data.path={table}"])
        cpu_s = time.process_time() - start_s
        before = untrained(
            json.loads((folder / "settings.json").read_text())["model"], table, folder
        )
        after = json.loads((folder / "eval-global" / "metrics.json").read_text())
        print(f"| `{model}` | {shares(before)} | {shares(after)} | {cpu_s:.0f} |", flush=True)


if __name__ == "__main__":
    main()
