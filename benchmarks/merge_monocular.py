"""Cut a camera's recording into submaps of random scales, and let `merge-submaps` join them.

    python benchmarks/merge_monocular.py kitchen/frames.csv outputs/monocular [setting=value ...]

The images are real. The breaks are made here, and each submap's poses are the ground truth's in
its first camera's coordinates, with a unit between 0.1 and 10 m. For the baseline, which takes
those units for metres, add `merge.monocular=false`.
"""

import argparse
from pathlib import Path

import numpy as np

from pit30m_retrieval.cli.main import main as run_command
from pit30m_retrieval.frames.table import INTRINSICS, QUATERNION, FrameTable
from pit30m_retrieval.frames.table_io import make_table, read_table, write_table
from pit30m_retrieval.geometry.poses import invert_pose, quaternions_from_rotations


def cut(frames: FrameTable, submaps: int, seed: int) -> FrameTable:
    submap = np.arange(len(frames)) * submaps // len(frames)
    poses = frames.sensor_poses("image")
    poses = invert_pose(poses[np.searchsorted(submap, submap)]) @ poses
    units_m = 10 ** np.random.default_rng(seed).uniform(-1, 1, submaps)
    columns = {name: frames.columns[name] for name in ("image", "timestamp_ns", *INTRINSICS)}
    columns |= zip("xyz", poses[:, :3, 3].T / units_m[submap], strict=True)
    columns |= zip(QUATERNION, quaternions_from_rotations(poses[:, :3, :3]).T, strict=True)
    return make_table(columns | {"submap": submap}, "the cut recording")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("table", help="a frame table of images, with intrinsics and true poses")
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("settings", nargs="*", help="passed on to merge-submaps")
    parser.add_argument("--submaps", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_intermixed_args()
    path = given.output_dir / "submaps.csv"
    write_table(cut(read_table(given.table), given.submaps, given.seed), path)
    files = [f"data.path={path}", f"reference={given.table}", f"output_dir={given.output_dir}"]
    run_command(["merge-submaps", "model=orb_bow", "merge.monocular=true", *files, *given.settings])


if __name__ == "__main__":
    main()
