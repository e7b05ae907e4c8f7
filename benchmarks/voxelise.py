"""Voxelising a KITTI sweep (a .bin file) into the paper's BEV grid, against NumPy and spconv.

Each method returns the same dense grid of mean intensities.
"""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from spconv.pytorch.utils import PointToVoxel
from stopwatch import make_parser, timed

from pit30m_retrieval.models.preprocessing.bev import BevGrid

GRID = BevGrid(length_m=200, width_m=125, pixels_per_m=2.4, z_min_m=-2.2, z_max_m=1.0, slices=16)
SLICES, ROWS, COLUMNS = GRID.shape
LOW = np.array([-GRID.length_m / 2, -GRID.width_m / 2, GRID.z_min_m])
HIGH = np.array([GRID.length_m / 2, GRID.width_m / 2, GRID.z_max_m])
COUNTS = np.array([ROWS, COLUMNS, SLICES])


def count_points(points):
    cells = np.floor((points[:, :3] - LOW) * (COUNTS / (HIGH - LOW))).astype(np.int64)
    inside = ((cells >= 0) & (cells < COUNTS)).all(axis=1)
    row, column, level = cells[inside].T
    voxels = (level * ROWS + row) * COLUMNS + column
    return inside, voxels, np.bincount(voxels, minlength=COUNTS.prod())


def with_bincount(points):
    inside, voxels, counts = count_points(points)
    sums = np.bincount(voxels, points[inside, 3], minlength=COUNTS.prod())
    return (sums / np.maximum(counts, 1)).astype(np.float32).reshape(GRID.shape)


def with_spconv(generator, points):
    members, cells, counts = generator(torch.from_numpy(points))
    grid = torch.zeros(GRID.shape)
    level, column, row = cells.long().T
    grid[level, row, column] = members[:, :, 3].sum(dim=1) / counts
    return grid.numpy()


def main():
    parser = make_parser(__doc__)
    parser.add_argument("sweep", type=Path)
    parser.add_argument("--repeats", type=int, default=20)
    options = parser.parse_args()
    points = np.fromfile(options.sweep, np.float32).reshape(-1, 4)
    counts = count_points(points)[2]
    ours_s, ours = timed(lambda: GRID(points).numpy(), options.clock, 5 * options.repeats)
    print(f"{len(points):,} points into {GRID.shape}: ours {ours_s * 1e3:.2f} ms")
    baselines = {"NumPy bincount": with_bincount}
    # spconv keeps a fixed number of points in a voxel: first all, then only a detector's usual 5.
    for most in (int(counts.max()), 5):
        sizes, bounds = list((HIGH - LOW) / COUNTS), [*LOW, *HIGH]
        generator = PointToVoxel(sizes, bounds, 4, np.count_nonzero(counts) + 100, most)
        baselines[f"spconv, {most} points a voxel"] = partial(with_spconv, generator)
    for name, voxelise in baselines.items():
        baseline_s, grid = timed(partial(voxelise, points), options.clock, options.repeats)
        same = np.isclose(grid, ours, atol=1e-4)[(grid != 0) | (ours != 0)].mean()
        print(
            f"{name}: {baseline_s * 1e3:.2f} ms, {baseline_s / ours_s:.1f}x ours; "
            f"{same:.1%} of the filled voxels agree"
        )


if __name__ == "__main__":
    main()
