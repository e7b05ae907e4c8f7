import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.common.oxford import EVALUATION_RUNS, in_test_region
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation import run_pairs
from pit30m_retrieval.evaluation.printout import format_run_pairs
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.models.encoder import new_encoder

NORTH, EAST = 5735712.768124, 620084.402381  # the middle of a test region
START_US = 1415985057262127
HEADER = "timestamp,northing,easting"


def write_submaps(run, make, folder, listing, places, start=START_US):
    rows = [[start + i, north, east] for i, (north, east) in enumerate(places)]
    make.save(run / listing, make.lines(rows, ",", HEADER))
    for i, row in enumerate(rows):
        make.save(run / folder / f"{row[0]}.bin", make.cloud(i)[:, :3].astype(float).tobytes())


@pytest.fixture
def benchmark(root, make):
    for offset, name in enumerate([*EVALUATION_RUNS[:2], EVALUATION_RUNS[-1], "2014-05-19"]):
        places = [(NORTH + offset, EAST + east) for east in (0, -100, -200)]
        for suffix in ("20m", "20m_10overlap"):
            names = f"pointcloud_{suffix}", f"pointcloud_locations_{suffix}.csv"
            write_submaps(root / "oxford" / name, make, *names, places)
    for name in ("university_run1", "university_run2", "business_run1", "business_run2"):
        places = [(363621.3, 142864.2), (363000.0, 142864.2)]
        for step in (25, 10):
            names = f"pointcloud_25m_{step}", f"pointcloud_centroids_{step}.csv"
            write_submaps(root / "inhouse_datasets" / name, make, *names, places, 10**16 + 1)
    return root


def test_the_benchmark_keeps_its_test_regions_out_of_training(benchmark, read, errors_m):
    table = read("oxford", benchmark)
    train = table.take(table.where("split", "train"))
    assert train.columns["trip"].to_pylist() == ["2014-05-19", *EVALUATION_RUNS[:2]]
    assert train.xy[:, 0] == pytest.approx([EAST - 200] * 3)
    map_frames, queries = benchmark_frames(table)
    assert not set(map_frames.columns["trip"]) & set(queries.columns["trip"])
    assert errors_m("oxford", benchmark, "lidar") == pytest.approx([1, 1, 2, 2])


def test_eval_takes_the_benchmarks_protocol(benchmark, run_cli, tmp_path):
    command = "eval", "model=spectral", "data=oxford", f"data.path={benchmark}"
    assert "AR@1   100.00%" in run_cli(*command, f"output_dir={tmp_path}").out
    assert json.loads((tmp_path / "metrics.json").read_text())["run_pairs"]["queries"] == 6
    assert "use protocol=map" in run_cli(*command, "protocol=run_pairs", "refine=lidar").err


def test_runs_are_compared_in_pairs(benchmark, read):
    frames, is_query = run_pairs.run_pair_frames(read("oxford", benchmark))
    encoder, loader = new_encoder({"encoder": "spectral"}, 0), LoaderSettings(workers=0)
    scores = run_pairs.evaluate_run_pairs(encoder, frames, is_query, loader)
    assert (scores["map_frames"], scores["queries"], len(scores["pairs"])) == (9, 6, 6)
    assert "AR@1   100.00%" in format_run_pairs(scores)


@pytest.mark.parametrize(("name", "queries"), [("university", 2), ("business", 4)])
def test_in_house_sets(benchmark, read, name, queries):
    table = read("oxford", benchmark, test_set=name, train_sets=["oxford", "university"])
    frames, is_query = run_pairs.run_pair_frames(table)
    assert (len(frames), is_query.sum(), table.where("split", "train").sum()) == (4, queries, 5)
    assert frames.row(0)["lidar"].endswith(f"{name}_run1/pointcloud_25m_25/10000000000000001.bin")
    with pytest.raises(UserError, match="holds no residential run"):
        read("oxford", benchmark, test_set="residential")


def test_the_published_queries_and_positives(real_data, read):
    folder = real_data / "formats" / "pointnetvlad"
    published = json.loads((folder / "oxford_evaluation_query.json").read_text())
    frames, is_query = run_pairs.run_pair_frames(read("oxford", folder))
    queries, listed = frames.take(is_query), [q for run in published["queries"] for q in run]
    assert published["runs"] == EVALUATION_RUNS
    assert queries.columns["lidar"].to_pylist() == [f"{folder}/{q['file']}" for q in listed]
    equal = 0
    for run in range(23):
        ours = run_pairs.positive_lists(frames.xy[frames.trip_ids == run], queries.xy, 25)
        theirs = [query["positives"].get(str(run)) for query in listed]
        equal += sum(b is not None and a == sorted(b) for a, b in zip(ours, theirs, strict=True))
    assert (len(queries), equal) == (3030, 66_660)

    maps = frames.xy, frames.trip_ids, frames.xy - frames.xy[0]
    scores = run_pairs.score_run_pairs(*maps, *(part[is_query] for part in maps))
    assert (len(scores["pairs"]), scores["comparisons"]) == (506, 66_660 - 1862)
    assert scores["average_recall_at_1"] == 100


def euler_pose(x, y, z, roll, pitch, yaw):
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_matrix()
    pose[:3, 3] = x, y, z
    return pose


def write_raw_run(run, make, east_m):
    """Northwards for 45 m, leaning a little, past a wall 5 m to the east that rises as it goes."""
    T_ins_laser = np.linalg.inv(
        euler_pose(-1.7132, 0.1181, 1.1948, -0.0125, 0.04, 0.005)
    ) @ euler_pose(1.7589, 0.2268, 1.0411, -0.0437, -1.4572, 0.0356)
    rows = []
    for scan in range(91):
        ins = (NORTH + scan / 2, EAST + east_m, -100, 0.05, 0.02, 0)
        rows.append([START_US + scan * 50_000, "INS_SOLUTION_GOOD", *ins[:3], "30U", *ins[3:]])
        laser = euler_pose(*ins) @ T_ins_laser
        wall = [[EAST + 5, -100 - height] for height in np.linspace(0, 1 + scan / 30, 8)]
        in_plane = np.linalg.solve(laser[1:3, :2], (wall - laser[1:3, 3]).T).T
        line = np.column_stack([in_plane, np.full(8, 512.0)])
        make.save(run / "lms_front" / f"{rows[-1][0]}.bin", line.tobytes())
    header = "timestamp,ins_status,northing,easting,down,utm_zone,roll,pitch,yaw"
    make.save(run / "gps" / "ins.csv", make.lines(rows, ",", header))


@pytest.fixture
def raw(root, make):
    for east_m, name in enumerate(EVALUATION_RUNS[:2]):
        write_raw_run(root / "raw" / name, make, east_m)
    return root / "raw"


def test_raw_scans_become_level_submaps_in_metres(raw, read, errors_m):
    frames, _ = run_pairs.run_pair_frames(read("robotcar", raw))
    assert frames.xy - [EAST, NORTH] == pytest.approx(
        np.array([[0, 10], [0, 30], [1, 10], [1, 30]])
    )
    assert frames.yaw_rad == pytest.approx([np.pi / 2] * 4)
    x, y, z, intensity = load_reading(frames.row(2), "lidar").T
    assert y == pytest.approx(-4, abs=0.01)  # on the right
    assert (z.min(), z.max(), np.ptp(x)) == pytest.approx((0, 2.3, 19.7), abs=0.4)
    assert set(intensity) == {0.5}
    assert len(errors_m("robotcar", raw, "lidar")) == 2


def test_raw_submaps_can_stand_at_the_benchmarks_places(raw, root, make, read, monkeypatch):
    for name in EVALUATION_RUNS[:2]:
        listing = make.lines([[START_US, NORTH + 22, EAST + 3]], ",", HEADER)
        make.save(root / "benchmark" / "oxford" / name / "pointcloud_locations_20m.csv", listing)
    settings = {"benchmark": str(root / "benchmark"), "train": False}
    table = read("robotcar", raw, **settings)
    assert table.xy[0] == pytest.approx([EAST + 3, NORTH + 22], abs=1e-6)
    assert load_reading(table.row(0), "lidar")[:, 1] == pytest.approx(-2, abs=0.01)
    assert in_test_region(table.xy).all()

    monkeypatch.delattr("pit30m_retrieval.datasets.readers.robotcar.push_broom.ScanLines.read")
    assert read("robotcar", raw, **settings).columns == table.columns  # built once
