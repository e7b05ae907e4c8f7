"""The memory that cutting views out of a large georeferenced cloud takes.

    python benchmarks/merged_cloud_memory.py [--millions 10 100] [--clock cpu]

The cloud is synthetic: a street 20 m wide between house fronts, 15 m of it for each million
points, as a LAS file in no order. The baseline only loads the file's coordinates with laspy. Each
is measured in a process of its own. The files take about 50 bytes a point of temporary disk.
"""

import multiprocessing
import os
import resource
import tempfile
from pathlib import Path

import laspy
import numpy as np
import pyproj
from stopwatch import make_parser, timed

from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.frames.storage.disk_cache import FOLDER_VARIABLE

ORIGIN, MILLION = np.array([585_000.0, 4_477_000.0, 280.0]), 1_000_000


def write_street(path, millions):
    rng, length_m = np.random.default_rng(0), 15 * millions
    setbacks_m = rng.uniform(10, 14, length_m // 12 + 1)
    header = laspy.LasHeader(point_format=0)
    header.offsets, header.scales = ORIGIN, [0.001] * 3
    header.add_crs(pyproj.CRS("EPSG:32617"))
    with laspy.open(path, "w", header=header) as writer:
        for _ in range(millions):
            along, across = rng.uniform([0, -20], [length_m, 20], (MILLION, 2)).T
            height = np.maximum(np.abs(across) - 10, 0)
            across = np.where(height, np.sign(across) * setbacks_m[along.astype(int) // 12], across)
            xyz = np.column_stack([along, across, height]) + rng.normal(0, 0.02, (MILLION, 3))
            points = laspy.ScaleAwarePointRecord.zeros(MILLION, header=header)
            points.x, points.y, points.z = (xyz + ORIGIN).T
            writer.write_points(points)


def cut(path):
    return f"{len(DataSource(path=path).read()):,} views"


def load(path):
    return f"{len(laspy.read(path).xyz):,} points"


def measure(work, path, clock):
    seconds, result = timed(lambda: work(path), clock)
    return result, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[10, 100])
    options = parser.parse_args()
    for millions in options.millions:
        with tempfile.TemporaryDirectory() as folder:
            os.environ[FOLDER_VARIABLE] = folder
            write_street(path := Path(folder, "street.las"), millions)
            peaks_gb = []
            for work in (load, cut):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    result, seconds, peak_gb = pool.apply(measure, (work, path, options.clock))
                peaks_gb.append(peak_gb)
                ratio = f"{peak_gb / peaks_gb[0]:.2f} of loading"
                print(f"{work.__name__}: {result}, {seconds:.0f} s, {peak_gb:.2f} GB, {ratio}")


if __name__ == "__main__":
    main()
