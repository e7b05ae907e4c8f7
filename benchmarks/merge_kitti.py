"""Cut a drive into submaps with gaps and scrambled origins, and let `merge-submaps` join them.

    python benchmarks/merge_kitti.py kitti_bev/05.csv outputs/merge-kitti [setting=value ...]

The scans are real. The breaks are made here, and the poses within a submap are the ground truth's,
with a simulated drift if one is asked for. The exit code is 1 after a false merge, or if two
submaps that overlap stay apart.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from pit30m_retrieval.cli.main import main as run_command
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import make_table, read_table, write_table


def cut(
    drive: FrameTable, submaps: int, gap_frames: int, drift_deg_per_100m: float, seed: int
) -> FrameTable:
    rng = np.random.default_rng(seed)
    shares = np.concatenate([[0], rng.uniform(0.5, 1.5, submaps).cumsum()])
    bounds = np.round(shares / shares[-1] * len(drive)).astype(int)
    kept, names, places, yaws = [], [], [], []
    for submap in range(submaps):
        lost = rng.integers(gap_frames // 2, gap_frames * 3 // 2 + 1) if submap else 0
        rows = np.arange(bounds[submap] + lost, bounds[submap + 1])
        place = drive.xy[rows] @ [1, 1j]
        steps = np.diff(place, prepend=place[0])
        drift_rad_per_m = rng.choice([-1, 1]) * np.radians(drift_deg_per_100m) / 100
        turn_rad = rng.uniform(-np.pi, np.pi) + drift_rad_per_m * np.abs(steps).cumsum()
        places.append(
            rng.uniform(-500, 500, 2) @ [1, 1j] + np.cumsum(steps * np.exp(1j * turn_rad))
        )
        yaws.append(drive.yaw_rad[rows] + turn_rad)
        kept.append(rows)
        names += [f"s{submap}"] * len(rows)
    frames, place = drive.take(np.concatenate(kept)), np.concatenate(places)
    columns = {name: frames.columns[name] for name in ("lidar", "bev_m_per_px", "timestamp_ns")}
    yaw_deg = np.degrees(np.concatenate(yaws)) % 360
    columns |= {"submap": names, "x": place.real, "y": place.imag, "yaw_deg": yaw_deg}
    return make_table(columns, "the cut drive")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("table", help="a frame table of one drive, with BEV images and true poses")
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("settings", nargs="*", help="passed on to merge-submaps")
    parser.add_argument("--submaps", type=int, default=12)
    parser.add_argument("--gap-frames", type=int, default=40, help="lost at a break, on average")
    parser.add_argument("--drift-deg-per-100m", type=float, default=0.0)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_intermixed_args()
    drive = read_table(given.table)
    broken = cut(drive, given.submaps, given.gap_frames, given.drift_deg_per_100m, given.seed)
    write_table(broken, path := given.output_dir / "submaps.csv")
    files = [f"data.path={path}", f"reference={given.table}", f"output_dir={given.output_dir}"]
    run_command(["merge-submaps", "model=spectral", "refine=lidar", *files, *given.settings])
    merging = json.loads((given.output_dir / "metrics.json").read_bytes())["merging"]
    sys.exit(bool(merging["false_merges"] or merging["missed_overlaps"]))


if __name__ == "__main__":
    main()
