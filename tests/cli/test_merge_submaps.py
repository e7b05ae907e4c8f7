import json

import numpy as np
import pytest

from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.frames.table_io import make_table, read_table, write_table
from pit30m_retrieval.frames.trajectories import Trajectory, write_kitti
from pit30m_retrieval.geometry.alignment import align_points
from pit30m_retrieval.geometry.poses import invert_pose, quaternions_from_rotations

QUICK = ["model=spectral", "loader.workers=0"]


@pytest.fixture(scope="module")
def pieces(tiny_city, tmp_path_factory):
    """Two trips along one street of the synthetic city, each starting at its own origin."""
    city, folder = read_table(tiny_city), tmp_path_factory.mktemp("pieces")
    first = city.trip_ids == city.trip_ids[0]
    apart_m = np.linalg.norm(city.xy[:, None] - city.xy[first], axis=2).min(axis=1)
    other = np.bincount(city.trip_ids[~first & (apart_m < 3)]).argmax()
    frames = city.take(first | (city.trip_ids == other))
    true = frames.sensor_poses("lidar")
    poses = (
        invert_pose(true[np.unique(frames.trip_ids, return_index=True)[1]])[frames.trip_ids] @ true
    )
    columns = {name: frames.columns[name] for name in ("lidar", "timestamp_ns")}
    columns["submap"] = np.take(["_$a$", "=b"], frames.trip_ids)
    columns |= zip("xyz", poses[:, :3, 3].T, strict=True)
    columns |= zip(QUATERNION, quaternions_from_rotations(poses[:, :3, :3]).T, strict=True)
    write_table(make_table(columns, "pieces"), folder / "submaps.csv")
    write_kitti(folder / "truth.txt", Trajectory(None, true))
    return folder, true[:, :3, 3]


def test_submaps_are_joined_without_ground_truth(run_cli, pieces, tmp_path):
    folder, true = pieces
    done = run_cli(
        "merge-submaps", *QUICK, f"data.path={folder}/submaps.csv", f"output_dir={tmp_path}"
    )
    assert done.code == 0, done.err
    joined = read_table(tmp_path / "joined.csv").numbers("x", "y", "z")
    assert np.abs(align_points(joined, true).move_points(joined) - true).max() < 0.3
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["format_version"] == 1
    assert metrics["merging"]["groups"][0]["submaps"] == ["_$a$", "=b"]
    assert metrics["merging"]["false_merges"] is metrics["rules"]["time"]["area"] is None
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {"config.yaml", "joined.csv", "joined.tum.txt", "joined.png", "metrics.json"}


def test_without_refinement_only_the_curves_are_made(run_cli, pieces, tmp_path):
    files = [f"data.path={pieces[0]}/submaps.csv", f"reference={pieces[0]}/truth.txt"]
    done = run_cli("merge-submaps", *QUICK, *files, "refine=none", f"output_dir={tmp_path}")
    assert "descriptor 1.000, time 1.000, combined 1.000" in done.out
    assert {path.name for path in tmp_path.iterdir()} == {
        "config.yaml",
        "metrics.json",
        "precision_coverage.png",
    }


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("refine=camera", "reads the `image` column"),
        ("merge.monocular=true", "needs refine=camera"),
        ("merge.min_links=20", "needs checks=19 or more"),
        ("data.path=outputs/merge-submaps/joined.csv", "would be replaced"),
    ],
)
def test_mistakes_are_refused_in_one_line(run_cli, pieces, setting, message):
    done = run_cli("merge-submaps", *QUICK, f"data.path={pieces[0]}/submaps.csv", setting)
    assert (done.code, done.err.count("\n")) == (1, 1)
    assert message in done.err
