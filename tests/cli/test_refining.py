"""Refinement, fusion and tracking through the commands and the public classes."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pit30m_retrieval import Localizer, Tracker
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.report.run import load_run


def rows(folder):
    return list(csv.DictReader(Path(folder, "predictions.csv").read_text("utf-8-sig").splitlines()))


def positions(folder):
    return np.array([[float(row[axis] or "nan") for axis in "xy"] for row in rows(folder)])


def results(folder):
    return json.loads(Path(folder, "metrics.json").read_text())["all"]


def rewrite(table, change):
    """Keep one map trip, and let `change` edit each of the test frames."""
    frames = list(csv.DictReader(table.read_text().splitlines()))
    frames = [frame for frame in frames if frame["trip"] in ("train_00", "test_00")]
    for number, frame in enumerate(frames[30:]):
        change(number, frame)
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, frames[-1])
        writer.writeheader()
        writer.writerows(frames)
    return f"data.path={table}"


@pytest.mark.slow
def test_a_map_with_geometry_moves_without_its_recordings(succeed, run_cli, city_copy):
    data = rewrite(city_copy / "frames.csv", lambda *_: None)
    succeed("export", "model=spectral", data, "output_dir=plain")
    succeed("eval", "database=plain", "refine=lidar", data, "output_dir=from-recordings")
    scores = results("from-recordings")
    assert scores["method"]["median_m"] < 0.05 < scores["ceiling"]["median_m"]
    assert scores["pose"]["within_pct"]["4seasons"]["0.25 m, 2 deg"] == 100

    succeed("export", "model=spectral", "refine=lidar", data, "output_dir=whole")
    shutil.copytree("plain", "completed")
    succeed("export", "database=completed", "refine=lidar")
    shutil.move("whole", "moved")
    shutil.rmtree(city_copy / "train_00")
    for database in ("moved", "completed"):
        succeed("localize", f"database={database}", "refine=lidar", data, "output_dir=answers")
        np.testing.assert_allclose(positions("answers"), positions("from-recordings"), 0, 1e-6)
    refused = run_cli("localize", "database=plain", "refine=lidar", data)
    assert refused.code == 1 and "needs the map's recordings" in refused.err

    points = np.fromfile(rows("answers")[3]["query"], np.float32).reshape(-1, 4)
    estimate = Localizer.open("moved").localize(points=points)
    np.testing.assert_allclose(estimate.xy, positions("answers")[3], 0, 1e-3)
    assert estimate.registered and estimate.accepted
    assert not Localizer.open("moved", refine="none").localize(points=points).registered
    np.testing.assert_array_equal(Tracker().update(estimate).xy, estimate.xy)


def test_a_camera_encoder_can_be_refined_by_the_lidar(succeed, checkpoint, city_copy):
    data = rewrite(city_copy / "frames.csv", lambda *_: None)
    settings = "refine=lidar", "pose_files=[tum,kitti]", "output_dir=out"
    succeed("eval", f"checkpoint={checkpoint}", data, *settings)
    assert results("out")["pose"]["median_m"] < 0.05
    tum, kitti = np.loadtxt("out/poses.tum.txt"), np.loadtxt("out/poses.kitti.txt")
    np.testing.assert_allclose(tum[:, 1:3], positions("out"), 0, 1e-6)
    rotations = kitti.reshape(-1, 3, 4)[:, :, :3]
    np.testing.assert_allclose(Rotation.from_quat(tum[:, 4:]).as_matrix(), rotations, atol=1e-6)
    assert (rotations[:, 2, 1] < -0.99).all()  # a camera's y points down


@pytest.mark.slow
def test_fusion_goes_on_when_a_sensor_drops_out(succeed, checkpoint, city_copy):
    def drop(number, frame):
        frame["lidar"] = {1: "", 2: "gone.bin", 4: ""}.get(number, frame["lidar"])
        frame["image"] = {3: "", 4: "gone.jpg"}.get(number, frame["image"])

    data = rewrite(city_copy / "frames.csv", drop)
    succeed("export", "model=spectral", data, "output_dir=lidar")
    succeed("export", f"checkpoint={checkpoint}", data, "output_dir=camera")
    out = succeed("eval", "database=[camera,lidar]", "refine=lidar", data, "output_dir=out")
    assert [row["sensor"] for row in rows("out")[:5]] == ["lidar", "image", "image", "lidar", ""]
    assert [Path(row["match"]).suffix for row in rows("out")[:2]] == [".bin", ".jpg"]
    scores = results("out")
    assert [row["unanswered"] for row in scores["alone"].values()] == [2, 3]
    assert scores["method"]["unanswered"] == scores["oracle"]["unanswered"] == 1
    assert "spectral alone" in out and "Oracle" in out
    run = load_run(Path("out"))
    apart_m = np.linalg.norm(run.nearest.xy - run.queries.xy, axis=1)
    np.testing.assert_allclose(
        apart_m, [float(row["nearest_map_m"]) for row in rows("out")], 0, 1e-3
    )


def test_tracking_bridges_a_lost_frame_with_odometry(succeed, city_copy):
    table = read_table(city_copy / "frames.csv")
    truth = table.take(table.where("split", "test"))

    def add_odometry(number, frame):
        east, north = truth.xy[number] - truth.xy[0]
        frame.update(
            odom_x=-north, odom_y=east, odom_yaw_deg=np.degrees(truth.yaw_rad[number]) + 90
        )
        frame["lidar"] = "gone.bin" if number == 8 else frame["lidar"]

    data = rewrite(city_copy / "frames.csv", add_odometry)
    settings = "refine=lidar", "track.enabled=true", "loader.on_unreadable=skip", "output_dir=out"
    succeed("eval", "model=spectral", data, *settings)
    assert (rows("out")[8]["match"], rows("out")[8]["registered"]) == ("", "false")
    np.testing.assert_allclose(positions("out"), truth.xy, 0, 0.15)


def test_descriptors_of_your_own_are_scored_with_a_sweep_of_radii(succeed):
    Path("t.csv").write_text(
        "image,x,y,gps_x,gps_y,role\n"
        "a.jpg,0,0,,,map\nb.jpg,30,0,,,map\nc.jpg,300,0,,,map\nq.jpg,1,0,4,0,query\n"
    )
    np.save("d.npy", np.array([[3.0], [2.0], [1.0], [0.0]]))
    succeed("export", "descriptors=d.npy", "data.path=t.csv", "output_dir=map")
    succeed("eval", "database=map", "descriptors=d.npy", "data.path=t.csv", "output_dir=out")
    assert positions("out").tolist() == [[300, 0]]
    sweep = json.loads(Path("out/metrics.json").read_text())["gps_radius_sweep"]
    assert [row["mean_m"] for row in sweep] == [None, 1, 1, 1, 29, 29]


@pytest.mark.parametrize(
    ("setting", "message"),
    [("refine=camera", "reads the `image` column"), ("+refine.size=1", "refine.size is not")],
)
def test_a_refinement_that_cannot_work_is_refused_first(setting, message, run_cli):
    Path("t.csv").write_text("lidar,x,y,role\na.bin,0,0,map\nb.bin,1,0,query\n")
    refused = run_cli("eval", "model=spectral", "refine=lidar", setting, "data.path=t.csv")
    assert refused.code == 1 and message in refused.err


@pytest.mark.parametrize("settings", [[], ["refine=lidar", "model=spectral"]])
def test_adding_geometry_takes_a_refinement_and_nothing_else(settings, run_cli):
    refused = run_cli("export", "database=map", *settings)
    assert refused.code == 1 and "adds geometry to a stored map" in refused.err
