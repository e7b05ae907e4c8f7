"""What `train experiment=learn_map` gains over `spectral`, by retrieval alone.

    python benchmarks/learn_map.py DATA_FOLDER [SET ...] [--seeds 0 1 2]

Cells are the percent of covered queries within 1 m / 5 m. Narrow queries are cut from whole ones,
and one that keeps too little is a miss. `kitti_00` is scored on 05 and 06, which it never saw.
Finished runs in `--folder` are used again.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from recordings import TABLES, covered_benchmark, mean_and_spread

from pit30m_retrieval import load_encoder, train
from pit30m_retrieval.datamodules.encoding import encode_frames
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.models.encoder import UnusableReadingError, new_encoder

SETS = ["nclt", "kitti_05", "livox_courtyard", "laser_offices", "laser_corridors", "kitti_00"]
FORWARD_DEG = {"nclt": -90, "kitti_05": 0}  # of the sets whose queries are also cut


def shares(encoder, stored, frames, queries, width_deg, forward_deg):
    errors_m = np.full(len(queries), np.inf)
    for row in range(len(queries)):
        points = load_reading(queries.row(row), "lidar")
        bearing_deg = np.degrees(np.arctan2(points[:, 1], points[:, 0])) - forward_deg
        seen = points[np.abs((bearing_deg + 180) % 360 - 180) <= width_deg / 2]
        try:
            descriptor = (
                encoder.embed(torch.stack([encoder.preprocess(seen)]))[0] if len(seen) else None
            )
        except UnusableReadingError:
            continue
        if descriptor is not None:
            errors_m[row] = np.linalg.norm(
                frames.xy[(stored @ descriptor).argmax()] - queries.xy[row]
            )
    return [100 * np.mean(errors_m <= limit_m) for limit_m in (1, 5)]


def rows(encoder, data, trained_on):
    for name in ("kitti_05", "kitti_06") if trained_on == "kitti_00" else (trained_on,):
        frames, queries = covered_benchmark(data, name)
        stored = encode_frames(encoder, frames, LoaderSettings(workers=0), "Map").descriptors
        for width_deg in (360, 120, 70) if trained_on in FORWARD_DEG else (360,):
            label = name if width_deg == 360 else f"{name}, cut to {width_deg} degrees"
            yield (
                label,
                shares(encoder, stored, frames, queries, width_deg, FORWARD_DEG.get(name, 0)),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--folder", type=Path, default=Path("outputs/learn_map"))
    options = parser.parse_args()
    print("| Trained on | Queries | `spectral` | Learned | CPU minutes |\n|---|---|---|---|---|")
    for name in options.sets:
        learned, start_s = [], time.process_time()
        for seed in options.seeds:
            trained = train(
                options.data / TABLES[name],
                options.folder / f"{name}-{seed}",
                ["trainer.max_minutes=null"],  # a busy machine must not shorten the run
                experiment="learn_places" if name == "kitti_00" else "learn_map",
                seed=seed,
            )
            learned.append(dict(rows(load_encoder(trained), options.data, name)))
        minutes = (time.process_time() - start_s) / 60 / len(learned)
        for label, baseline in rows(new_encoder({"encoder": "spectral"}, 0), options.data, name):
            cells = mean_and_spread([baseline]), mean_and_spread([one[label] for one in learned])
            print(f"| {name} | {label} | {' | '.join(cells)} | {minutes:.1f} |", flush=True)


if __name__ == "__main__":
    main()
