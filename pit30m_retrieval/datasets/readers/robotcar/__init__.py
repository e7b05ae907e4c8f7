"""Oxford RobotCar's raw scans, built into 20 m submaps in metres with intensity."""

import logging
from pathlib import Path

import numpy as np
from pydantic import PositiveFloat

from pit30m_retrieval.datasets.common import oxford
from pit30m_retrieval.datasets.common.assembly import Patterns, matching
from pit30m_retrieval.datasets.common.folders import find_folders, find_near, local_path, walk
from pit30m_retrieval.datasets.common.prepared import prepared_folder, prepared_trip, save_frame
from pit30m_retrieval.datasets.common.trips import Trip, make_trip, pose_columns
from pit30m_retrieval.datasets.readers.robotcar.push_broom import SUBMAP_LENGTH_M, ScanLines
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import FROM_CONF, Settings

log = logging.getLogger(__name__)

_TRAIN_SPACING_M = 10.0


class ReaderSettings(Settings, conf="data/robotcar"):
    trips: Patterns | None = FROM_CONF
    benchmark: str | None = FROM_CONF
    train: bool = FROM_CONF
    intensity_max: PositiveFloat = FROM_CONF


def recognises(path: str) -> bool:
    return any(walk(Path(path), _is_run))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    runs = {run.name: run for run in find_folders(root, _is_run, "run with an lms_front folder")}
    names = matching(runs, settings.trips, "trips") if settings.trips else list(runs)
    trained = [name for name in names if settings.train and name != oxford.UNTRAINED_RUN]
    test = [_read_run(runs[name], settings, False) for name in oxford.evaluation_runs(names)]
    train = [_read_run(runs[name], settings, True) for name in trained]
    if not any(len(trip.columns) for trip in test):
        raise UserError(f"{root}: no run has {SUBMAP_LENGTH_M:g} m of scans to build a submap from")
    return oxford.benchmark_table(root, train, test, "oxford", crs)


def _is_run(folder: Path) -> bool:
    return (folder / "lms_front").is_dir()


def _read_run(run: Path, settings: ReaderSettings, training: bool) -> Trip:
    inputs = [run / "lms_front", run / "gps" / "ins.csv"]
    if not inputs[1].exists():
        raise UserError(f"there is no {inputs[1]}; download the run's gps archive too")
    submaps, listed = oxford.OXFORD_TRAIN if training else oxford.OXFORD_TEST, None
    if settings.benchmark:
        benchmark = local_path(settings.benchmark, "data.benchmark")
        if not (listing := find_near(benchmark, f"{run.name}/{submaps.listing}")):
            raise UserError(
                f"{benchmark} holds no {run.name}/{submaps.listing}; leave the run out with "
                "data.trips, or the training submaps with data.train=false"
            )
        inputs.append(listing)
        listed = submaps.read(listing.parent)
    folder = prepared_folder(inputs, training, settings.intensity_max)
    return prepared_trip(
        folder, run.name, lambda: _build(run, folder, listed, training, settings.intensity_max)
    )


def _build(
    run: Path,
    folder: Path,
    listed: tuple[np.ndarray, np.ndarray] | None,
    training: bool,
    intensity_max: float,
) -> Trip:
    """`listed` gives the times and places of the benchmark's submaps, to be centred on."""
    lines = ScanLines.read(run)
    if listed:
        times_us, xy = listed
        passes = map(lines.passing, xy, times_us * 1000)
        centres = np.fromiter(passes, dtype=np.int64)
        if lacking := int((centres < 0).sum()):
            log.warning(f"{run} has no scans for {lacking} of the benchmark's {len(xy)} submaps")
        centres, xy = centres[centres >= 0], xy[centres >= 0]
    else:
        centres = lines.every(_TRAIN_SPACING_M if training else SUBMAP_LENGTH_M)
        xy = lines.T_world_ins[centres, :2, 3]
    if training:
        outside = ~oxford.in_test_region(xy)
        centres, xy = centres[outside], xy[outside]
    poses = lines.level_poses(centres)
    poses[:, :2, 3] = xy
    files = []
    for number in progress(range(len(centres)), f"Building {run.name}", unit="submap"):
        # Half precision is within 2 cm here, and the whole benchmark has 30,000 submaps.
        points = lines.submap(centres[number], poses[number]).astype(np.float16)
        files.append(save_frame(folder / f"{number:05d}.npy", points))
    columns = {
        "lidar": np.array(files, dtype=str),
        "timestamp_ns": lines.timestamp_ns[centres],
        "intensity_max": intensity_max,
        "crs": oxford.CRS,
    }
    return make_trip(run.name, columns | pose_columns(poses))
