"""Every encoder at a small size, before and after a short training on the synthetic city.

    python benchmarks/encoders.py [MODEL ...] [--seeds 0 1 2]
    python benchmarks/encoders.py orb_bow hdc --seeds 0 1 2 --real DATA

It shows that each one learns. The sizes are those of `experiment=smoke`, so it ranks nothing.
The baseline of each row is its own untrained start. With `--real`, encoders that need no training
are scored at full size on Gardens Point's photographs.
"""

import argparse
import contextlib
import io
import json
import time
from pathlib import Path

import numpy as np
from recordings import TABLES, mean_and_spread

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
    # With one positive for each frame, the AP loss learns little in so few steps.
    "ap_gem": "loss=ap loss.bins=10 model.batch_norm=true tuples.positives=3 tuples.per_batch=6 "
    "trainer.max_steps=150",
    "vlad": "",
    "densevlad": "",
    "bev_resnet50": "",
    # Its descriptors start close together; spreading them for a warm loss discards detail.
    "pointnet_max": "model.transforms=false optimizer.lr=0.0005 loss.temperature=0.005 "
    "trainer.max_steps=400",
    "pointnetvlad": "trainer.max_steps=150",
    "pcan": "trainer.max_steps=150",
    "lpd_net": "model.points.count=256",
    "sparse_voxel": "trainer.max_steps=200",
    # Its start already tells far places apart, so only near negatives teach it anything.
    "bev_invariant": "loss.temperature=0.02 tuples.positive_radius_m=1 tuples.negatives=1 "
    "tuples.negative_min_m=2 tuples.negative_max_m=6 tuples.per_batch=16",
    "spectral": "",
}


def untrained(spec: dict, table: Path, seed: int) -> dict | None:
    encoder, loader = new_encoder(spec, seed), LoaderSettings()
    if not encoder.learns:
        return None
    map_frames, _ = benchmark_frames(read_table(table))
    sample = frame_sampler(encoder, map_frames, loader, seed)
    encoder.fit_start(sample)
    encoder.fit_finish(sample)
    return evaluate(table, checkpoint=encoder).metrics


def shares(by_seed: list[dict | None]) -> str:
    if None in by_seed:
        return "-"
    within = [metrics["all"]["method"]["within_pct"] for metrics in by_seed]
    return mean_and_spread([(one["1"], one["5"]) for one in within])


def print_real_rows(table: Path, models: list[str], seeds: list[int]) -> None:
    print("| Model | % within two frames, by day / by night |\n|---|---|")
    for model in models:
        by_seed = []
        for seed in seeds:
            answers = evaluate(table, model=model, seed=seed).predictions
            right, night = (
                np.array(answers["error_m"]) <= 5,
                np.array(answers["trip"]) != "day_left",
            )
            by_seed.append((100 * right[~night].mean(), 100 * right[night].mean()))
        print(f"| `{model}` | {mean_and_spread(by_seed)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=list(CHANGES))
    parser.add_argument("--folder", type=Path, default=Path("outputs/encoders"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--real", type=Path, metavar="DATA")
    options = parser.parse_args()
    if options.real:
        print_real_rows(options.real / TABLES["gardens_point"], options.models, options.seeds)
        return
    table = options.folder / "city" / "frames.csv"
    if not table.exists():
        generate_city(table.parent, trips_per_split=(6, 3, 4), route_length_m=120)
    print(
        "| Model | Untrained, % within 1 m / 5 m | Trained or fitted | CPU s |\n|---|---|---|---|"
    )
    for model in options.models:
        folder, before, after, cpu_s = options.folder / model, [], [], 0.0
        own = [f"model={model}", *CHANGES[model].split(), f"output_dir={folder}"]
        for seed in options.seeds:
            start_s = time.process_time()
            with contextlib.redirect_stdout(io.StringIO()):
                command(["train", *RECIPE, *own, f"data.path={table}", f"seed={seed}"])
            cpu_s += time.process_time() - start_s
            spec = json.loads((folder / "settings.json").read_text())["model"]
            before.append(untrained(spec, table, seed))
            after.append(json.loads((folder / "eval-global" / "metrics.json").read_text()))
        print(f"| `{model}` | {shares(before)} | {shares(after)} | {cpu_s:.0f} |", flush=True)


if __name__ == "__main__":
    main()
