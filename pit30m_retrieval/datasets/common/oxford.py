"""The PointNetVLAD benchmark's runs, test regions and splits (Uy and Lee 2018)."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from pit30m_retrieval.datasets.common.trips import Trip
from pit30m_retrieval.frames.parsing.number_rows import read_number_rows
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import make_table

CRS = "EPSG:32630"
# What a frame is in the comparison of runs: every `query` is in its own run's map too.
RUN_PAIRS_COLUMN = "run_pairs"
EVALUATION_RUNS = re.findall(
    r"\S+",
    """
    2014-11-14-16-34-33 2014-11-18-13-20-12 2014-12-02-15-30-08 2014-12-09-13-21-02
    2014-12-10-18-10-50 2014-12-12-10-45-15 2014-12-16-09-14-09 2014-12-16-18-44-24
    2015-02-03-08-45-10 2015-02-10-11-58-05 2015-02-13-09-16-26 2015-02-17-14-42-12
    2015-03-10-14-18-10 2015-03-17-11-08-44 2015-05-19-14-06-38 2015-06-09-15-06-29
    2015-08-12-15-04-18 2015-08-13-16-02-58 2015-08-14-14-54-57 2015-08-28-09-50-22
    2015-10-30-13-52-14 2015-11-12-11-22-05 2015-11-13-10-28-08
    """,
)
UNTRAINED_RUN = EVALUATION_RUNS[-1]  # the benchmark trains on all runs but its last

_HALF_WIDTH_M = 150.0
_REGION_CENTRES = {  # northing, easting; all of the business district is for testing
    "oxford": [
        (5735712.768124, 620084.402381),
        (5735611.299219, 620540.270327),
        (5735237.358209, 620543.094379),
        (5734749.303802, 619932.693364),
    ],
    "university": [
        (363621.292362, 142864.19756),
        (364788.795462, 143125.746609),
        (363597.507711, 144011.414174),
    ],
    "residential": [
        (360895.486453, 144999.915143),
        (362357.024536, 144894.825301),
        (361368.907155, 145209.663042),
    ],
}


@dataclass(frozen=True)
class Submaps:
    """One of the benchmark's lists: its folder of clouds and its file of their positions."""

    folder: str
    listing: str

    def read(self, run: Path) -> tuple[np.ndarray, np.ndarray]:
        """(N,) file stems as integers, and (N, 2) eastings and northings."""
        rows = read_number_rows(run / self.listing)
        rows.require_width(range(3, 4), "timestamp,northing,easting")
        return rows.timestamps_ns(0, "timestamp_ns"), rows.numbers(2, 1)


OXFORD_TEST = Submaps("pointcloud_20m", "pointcloud_locations_20m.csv")
OXFORD_TRAIN = Submaps("pointcloud_20m_10overlap", "pointcloud_locations_20m_10overlap.csv")
IN_HOUSE_TEST = Submaps("pointcloud_25m_25", "pointcloud_centroids_25.csv")
IN_HOUSE_TRAIN = Submaps("pointcloud_25m_10", "pointcloud_centroids_10.csv")


def in_test_region(xy: np.ndarray, place: str = "oxford") -> np.ndarray:
    if place not in _REGION_CENTRES:
        return np.ones(len(xy), dtype=bool)
    offsets = xy[:, None, ::-1] - np.array(_REGION_CENTRES[place])
    return np.asarray((np.abs(offsets) < _HALF_WIDTH_M).all(axis=2).any(axis=1))


def evaluation_runs(names: list[str]) -> list[str]:
    """The benchmark's own, unless fewer than two of them were downloaded."""
    official = [name for name in names if name in EVALUATION_RUNS]
    return official if len(official) > 1 else names


def benchmark_table(
    root: Path, train: list[Trip], test: list[Trip], place: str, crs: str | None
) -> FrameTable:
    """Each submap has one row.

    `split` and `role` make the first run the map and the others' test regions the queries, so
    that outside the comparison of runs, too, no query can find itself.
    """
    tables = [_labelled(trip, split=np.full(len(trip.columns), "train")) for trip in train]
    for position, trip in enumerate(test):
        inside = in_test_region(trip.xy, place)
        used = inside | (position == 0)
        labels = {
            "split": np.where(used, "test", ""),
            "role": np.where(used, "query" if position else "map", ""),
            RUN_PAIRS_COLUMN: np.where(inside, "query", "map"),
        }
        tables.append(_labelled(trip, **labels))
    return make_table(pa.concat_tables(tables, promote_options="permissive"), str(root), root, crs)


def _labelled(trip: Trip, **labels: np.ndarray) -> pa.Table:
    columns = trip.columns.append_column("trip", pa.repeat(trip.name, len(trip.columns)))
    for name, values in labels.items():
        columns = columns.append_column(name, pa.array(values, pa.string()))
    return columns
