"""What `adapt=true` gains over the same encoder's plain map, by retrieval alone.

    python benchmarks/adapt.py DATA_FOLDER [SET ...] [--seeds 0 1 2]

LiDAR sets use `spectral`, and camera sets `netvlad_lite`. Cells are the percent of covered queries
within each set's distances. Maps in `--folder` are used again.
"""

import argparse
from pathlib import Path

from recordings import TABLES, covered_benchmark, mean_and_spread

from pit30m_retrieval import Database, evaluate, export_map
from pit30m_retrieval.frames.splits import as_benchmark
from pit30m_retrieval.localization.map.map_encoder import ENCODER_FILE

# Gardens Point and Nordland count an answer within two frames.
LIMITS_M = {
    "london": [25],
    "gardens_point": [4],
    "nordland": [400],
    "kitchen": [0.25, 0.5],
    "livox_room": [0.25, 1],
}
SMALL_IMAGES = {"nordland": {"image_size": [64, 128], "clusters": 64}}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("sets", nargs="*", default=[name for name in TABLES if name != "kitti_00"])
    parser.add_argument("--checkpoint", type=Path, help="in place of the usual encoder")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--folder", type=Path, default=Path("outputs/adapt"))
    options = parser.parse_args()
    print(
        "| Set | Within | Plain | With `adapt=true` | Seeds that adapted |\n|---|---|---|---|---|"
    )
    for name in options.sets:
        limits_m = LIMITS_M.get(name, [1, 5])
        frames, queries = covered_benchmark(options.data, name, max(*limits_m, 5))
        table, metrics = as_benchmark(frames, queries), {"thresholds_m": limits_m}
        model = {"name": "spectral"}
        if frames.has("image"):
            model = {"name": "netvlad_lite", **SMALL_IMAGES.get(name, {})}
        source = {"checkpoint": options.checkpoint} if options.checkpoint else {"model": model}
        plain, adapted = [], []
        for seed in options.seeds:
            folder = options.folder / f"{name}-{seed}"
            if not (folder / "manifest.json").exists():
                export_map(frames, folder, **source, adapt=True, seed=seed, check_map=False)
            encoder = Database.open(folder).attachment(ENCODER_FILE)
            plain.append(
                evaluate(table, checkpoint=encoder, metrics=metrics, check_map=False).metrics
            )
            adapted.append(evaluate(table, database=folder, metrics=metrics).metrics)
        cells = (
            mean_and_spread([list(one["all"]["method"]["within_pct"].values()) for one in results])
            for results in (plain, adapted)
        )
        count = sum(one["run"]["adapted"] for one in adapted)
        within = " / ".join(f"{limit_m:g} m" for limit_m in limits_m)
        print(
            f"| {name} | {within} | {' | '.join(cells)} | {count} of {len(adapted)} |", flush=True
        )


if __name__ == "__main__":
    main()
