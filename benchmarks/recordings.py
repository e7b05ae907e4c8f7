"""What the benchmarks on real recordings share."""

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table_io import read_table

TABLES = {
    "nclt": "nclt_scans/frames.csv",
    "kitti_00": "kitti_bev/00.csv",
    "kitti_05": "kitti_bev/05.csv",
    "kitti_06": "kitti_bev/06.csv",
    "livox_courtyard": "livox_courtyard/frames.csv",
    "livox_room": "livox_room/frames.csv",
    "laser_offices": "laser_2d/offices.csv",
    "laser_corridors": "laser_2d/corridors.csv",
    "london": "london/frames.csv",
    "gardens_point": "gardens_point/frames.csv",
    "nordland": "nordland/frames.csv",
    "kitchen": "kitchen/frames.csv",
    "kitti_camera": "kitti_camera/frames.csv",
}


def covered_benchmark(folder, name, radius_m=5):
    """A set's map, and those of its queries that have a map frame within the radius."""
    frames, queries = benchmark_frames(read_table(folder / TABLES[name]))
    return frames, queries.take(KDTree(frames.xy).query(queries.xy)[0] <= radius_m)


def mean_and_spread(by_seed):
    """Each column's mean over the seeds, with half its range where there are several."""
    values = np.array(by_seed)
    cells = (
        f"{column.mean():.1f}" + (f" ± {np.ptp(column) / 2:.1f}" if len(column) > 1 else "")
        for column in values.T
    )
    return " / ".join(cells)
