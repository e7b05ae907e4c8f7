"""Every encoder at a small size, before and after a short training on the synthetic city.

    python benchmarks/encoders.py [MODEL ...]

It shows that each one learns. The sizes are those of `experiment=smoke`, so it ranks nothing.
The baseline of each row is its own untrained start.
"""

import argparse
import contextlib
import io
import json
import time
from pathlib import Path

from pit30m_retrieval.api import evaluate
from pit30m_retrieval.cli.main import main as command
from pit30m_retrieval.datamodules.encoding import frame_sampler
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.models.encoder import new_encoder
from pit30m_retrieval.simulation.recording import generate_city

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
    "trainer.max_steps=100",
    "validation.max_queries=200",
    "validation.max_map_frames=1000",
    "test_searches=[global]",
    "overwrite=true",
]
# What each model changes in the recipe, chosen on the validation trips.
CHANGES = {
    "resnet50": "",
    # From random weights, networks without batch norm collapse to one descriptor.
    "netvlad": "model.backbone=resnet10",
    "dinov2": "model.batch_norm=true optimizer.lr=0.0005 loss.temperature=0.15 "
    "tuples.per_batch=24 trainer.max_steps=400",
    "vlad": "",
    "densevlad": "",
    "bev_resnet50": "",
    # Its descriptors start close together; spreading them for a warm loss discards detail.
    "pointnet_max": "model.transforms=false optimizer.lr=0.0005 loss.temperature=0.005 "
    "trainer.max_steps=400",
    "pointnetvlad": "trainer.max_steps=150",
    "pcan": "trainer.max_steps=150",
    "sparse_voxel": "trainer.max_steps=200",
    # Its start already tells far places apart, so only near negatives teach it anything.
    "bev_invariant": "loss.temperature=0.02 tuples.positive_radius_m=1 tuples.negatives=1 "
    "tuples.negative_min_m=2 tuples.negative_max_m=6 tuples.per_batch=16",
    "spectral": "",
}


def untrained(spec: dict, table: Path) -> dict | None:
    encoder, loader = new_encoder(spec, seed=0), LoaderSettings()
    if not encoder.learns:
        return None
    map_frames, _ = benchmark_frames(read_table(table))
    sample = frame_sampler(encoder, map_frames, loader, seed=0)
    encoder.fit_start(sample)
    encoder.fit_finish(sample)
    return evaluate(table, checkpoint=encoder).metrics


def shares(metrics: dict | None) -> str:
    if metrics is None:
        return "-"
    within = metrics["all"]["method"]["within_pct"]
    return f"{within['1']:.1f} / {within['5']:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(CHANGES))
    parser.add_argument("--folder", type=Path, default=Path("outputs/encoders"))
    options = parser.parse_args()
    table = options.folder / "city" / "frames.csv"
    if not table.exists():
        generate_city(table.parent, trips_per_split=(6, 3, 4), route_length_m=120)
    print(
        "| Model | Untrained, % within 1 m / 5 m | Trained or fitted | CPU s |\n|---|---|---|---|"
    )
    for model in options.models:
        folder, start_s = options.folder / model, time.process_time()
        own = [f"model={model}", *CHANGES[model].split(), f"output_dir={folder}"]
        with contextlib.redirect_stdout(io.StringIO()):
            command(["train", *RECIPE, *own, f"data.path={table}"])
        cpu_s = time.process_time() - start_s
        before = untrained(json.loads((folder / "settings.json").read_text())["model"], table)
        after = json.loads((folder / "eval-global" / "metrics.json").read_text())
        print(f"| `{model}` | {shares(before)} | {shares(after)} | {cpu_s:.0f} |", flush=True)


if __name__ == "__main__":
    main()
