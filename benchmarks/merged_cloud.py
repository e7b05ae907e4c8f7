"""Localizing scans in a cloud that was merged from a recording's map, with no route given.

    python benchmarks/merged_cloud.py DATA [--sets nclt livox_courtyard] [--route]

The map's scans are joined and thinned to one point in 0.2 m. `nclt_val` holds back map scans as
queries. The settings were chosen on it and on the retrieval of NCLT's map scans. A wrong
answer is an accepted one that is over 1 m (in 3D) or 10 degrees off. The baseline is the map of
the recorded scans themselves.
"""

import tempfile
from pathlib import Path

import numpy as np
from recordings import covered_benchmark
from scipy.spatial.transform import Rotation
from stopwatch import make_parser, timed

from pit30m_retrieval import evaluate
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import as_benchmark
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.frames.table_io import write_table
from pit30m_retrieval.geometry.voxels import first_rows


def frames_of(folder, name):
    frames, queries = covered_benchmark(folder, name.removesuffix("_val"))
    if name == "nclt_val":
        rows = np.arange(500, 800)
        return frames.take(rows[rows % 6 > 2]), frames.take(rows[rows % 6 == 1])
    return frames, queries.take(np.arange(0, len(queries), 3))


def write_merged(frames, path):
    poses = frames.sensor_poses("lidar")
    scans = (load_reading(frames.row(row), "lidar")[:, :3] for row in range(len(frames)))
    cloud = np.vstack([one @ T[:3, :3].T + T[:3, 3] for one, T in zip(scans, poses, strict=True)])
    cloud = cloud[first_rows(cloud - cloud[0], 0.2)]
    header = f"FIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nPOINTS {len(cloud)}\nDATA binary\n"
    path.write_bytes(header.encode() + cloud.tobytes())


def figures(frames, queries):
    result = evaluate(as_benchmark(frames, queries), model="spectral", refine="lidar")
    found = result.predictions
    xyz, quaternions = (np.column_stack([found[c] for c in names]) for names in ("xyz", QUATERNION))
    off = xyz - queries.xyz
    turns = Rotation.from_quat(quaternions).inv() * Rotation.from_quat(queries.numbers(*QUATERNION))
    accepted = np.array(found["accepted"])
    wrong = accepted & ((np.linalg.norm(off, axis=1) > 1) | (turns.magnitude() > np.radians(10)))
    within = 100 * (np.hypot(*off[:, :2].T) <= 0.25).mean()
    return f"{len(frames):,} | {within:.1f} | {100 * accepted.mean():.1f} | {wrong.sum()}"


def main():
    parser = make_parser(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", default=["nclt", "livox_courtyard", "livox_room"])
    parser.add_argument("--route", action="store_true", help="cut the views along the route")
    parser.add_argument("--no-baseline", action="store_true")
    options = parser.parse_args()
    print("| Set (queries) | Map | Frames | Within 0.25 m | Accepted | Wrong |")
    for name in options.sets:
        frames, queries = frames_of(options.data, name)
        label = f"| {name} ({len(queries)})"
        with tempfile.TemporaryDirectory() as folder:
            cloud, route = Path(folder, f"{name}.pcd"), Path(folder, "route.csv")
            write_merged(frames, cloud)
            write_table(frames, route)
            source = DataSource(path=cloud, **({"poses": str(route)} if options.route else {}))
            seconds, views = timed(source.read, options.clock)
        print(f"{label} | merged, cut in {seconds:.0f} s | {figures(views, queries)} |", flush=True)
        if not options.no_baseline:
            print(f"{label} | recorded scans | {figures(frames, queries)} |", flush=True)


if __name__ == "__main__":
    main()
