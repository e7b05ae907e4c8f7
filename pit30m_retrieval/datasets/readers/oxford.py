"""The PointNetVLAD benchmark: normalised submaps of Oxford and of three parts of Singapore."""

import logging
from pathlib import Path
from typing import Literal

from pit30m_retrieval.datasets.common import oxford
from pit30m_retrieval.datasets.common.folders import find_folders, local_path, paths_in, walk
from pit30m_retrieval.datasets.common.trips import Trip, make_trip
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

_LISTS = (oxford.OXFORD_TEST, oxford.OXFORD_TRAIN, oxford.IN_HOUSE_TEST, oxford.IN_HOUSE_TRAIN)
_IN_HOUSE_SETS = ("business", "residential", "university")
_IN_HOUSE_RUNS_EACH = 5


class ReaderSettings(Settings, conf="data/oxford"):
    test_set: Literal["oxford", "university", "residential", "business"] = FROM_CONF
    train_sets: tuple[Literal["oxford", "university", "residential"], ...] = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_run))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    runs = _runs_by_set(find_folders(root, _is_run, "run with pointcloud_locations_20m.csv"))
    in_oxford = settings.test_set == "oxford"
    submaps = oxford.OXFORD_TEST if in_oxford else oxford.IN_HOUSE_TEST
    tested = {run.name: run for run in runs[settings.test_set] if (run / submaps.listing).exists()}
    if not tested:
        raise UserError(
            f"{root} holds no {settings.test_set} run with {submaps.listing}; "
            "change data.test_set, or give the folder `benchmark_datasets`"
        )
    test = [_read_run(tested[name], submaps) for name in oxford.evaluation_runs(list(tested))]
    train = [trip for name in settings.train_sets for trip in _training_trips(runs[name], name)]
    return oxford.benchmark_table(root, train, test, settings.test_set, crs)


def _is_run(folder: Path) -> bool:
    return any((folder / submaps.listing).exists() for submaps in _LISTS)


def _runs_by_set(folders: list[Path]) -> dict[str, list[Path]]:
    in_house = [f for f in folders if any((f / each.listing).exists() for each in _LISTS[2:])]
    runs = {name: [f for f in in_house if name in f.name.lower()] for name in _IN_HOUSE_SETS}
    if not any(runs.values()) and len(in_house) == len(runs) * _IN_HOUSE_RUNS_EACH:
        for position, run in enumerate(sorted(in_house)):
            runs[_IN_HOUSE_SETS[position // _IN_HOUSE_RUNS_EACH]].append(run)
    return {"oxford": [folder for folder in folders if folder not in in_house], **runs}


def _training_trips(runs: list[Path], place: str) -> list[Trip]:
    submaps = oxford.OXFORD_TRAIN if place == "oxford" else oxford.IN_HOUSE_TRAIN
    runs = [r for r in runs if (r / submaps.listing).exists() and r.name != oxford.UNTRAINED_RUN]
    if not runs:
        log.info(f"No {place} run has {submaps.listing}, so none is in the train split")
    trips = [_read_run(run, submaps) for run in runs]
    return [trip.keep(~oxford.in_test_region(trip.xy, place)) for trip in trips]


def _read_run(run: Path, submaps: oxford.Submaps) -> Trip:
    """A missing cloud keeps its row, as leaving it out would change the benchmark."""
    stems, xy = submaps.read(run)
    columns = {
        "lidar": paths_in(run / submaps.folder, [f"{stem}.bin" for stem in stems]),
        "lidar_format": "pointnetvlad",
        "x_m": xy[:, 0],
        "y_m": xy[:, 1],
        # The in-house sets' stems are of an unknown clock.
        "timestamp_ns": stems * 1000 if submaps in _LISTS[:2] else None,
    }
    return make_trip(run.name, columns)
