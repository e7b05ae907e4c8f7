"""Retrieval and refinement on real recordings, held to the README's table."""

import csv

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import binom

from pit30m_retrieval.frames.table_io import read_table, write_table

LIDAR = ("model=spectral", "refine=lidar")
# Retrieval on smaller images, and fewer candidates, take a fraction of the defaults' time.
CAMERA = (
    "model=vlad",
    "model.longest_side=320",
    "model.vocabulary_frames=20",
    "refine=camera",
    "refine.candidates=3",
)
COVERED_M = 5
# A sample of the queries may do worse than all of them, but not so much that chance would give
# that less than once in a hundred samples.
CHANCE = 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "count", "within_25_cm", "median_m"),
    [
        pytest.param("nclt_scans/frames.csv", LIDAR, 40, 0.994, 0.05, id="nclt"),
        pytest.param("kitti_bev/05.csv", LIDAR, 40, 0.906, 0.11, id="kitti_05"),
        pytest.param("kitchen/frames.csv", CAMERA, 10, 1.0, 0.047, id="kitchen"),
    ],
)
def test_a_sample_of_queries_does_as_the_readme_says(
    real_data, run_cli, tmp_path, name, method, count, within_25_cm, median_m
):
    table = read_table(real_data / name)
    mapped, queries = (np.flatnonzero(table.where("role", role)) for role in ("map", "query"))
    covered = queries[KDTree(table.xy[mapped]).query(table.xy[queries])[0] <= COVERED_M]
    sample = covered[np.linspace(0, len(covered) - 1, count).astype(int)]
    path, out = tmp_path / "sample.parquet", tmp_path / "out"
    write_table(table.take(np.r_[mapped, sample]), path)

    result = run_cli(
        "eval", *method, f"data.path={path}", f"output_dir={out}", "report.pictured_queries=0"
    )
    assert result.code == 0, result.err

    axes = "xyz" if method == CAMERA else "xy"
    with (out / "predictions.csv").open(encoding="utf-8-sig") as file:
        found = np.array([[float(row[axis]) for axis in axes] for row in csv.DictReader(file)])
    errors_m = np.linalg.norm(found - table.numbers(*axes)[sample], axis=1)
    assert np.sum(errors_m <= 0.25) >= binom.ppf(CHANCE, count, within_25_cm)
    assert np.sum(errors_m <= median_m) >= binom.ppf(CHANCE, count, 0.5)
    assert np.median(errors_m) < 1.5 * median_m
