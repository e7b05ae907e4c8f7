"""A command replaces only our own earlier results, and leaves none of its own stale."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files.results import check_city, check_results, remove_unlisted_frames
from pit30m_retrieval.frames.table_io import read_table, write_table
from pit30m_retrieval.frames.trajectories import Trajectory, write_kitti

MAP = "database=map descriptors=queries.npy data.path=queries.csv"
COMMANDS = {
    "eval": f"eval {MAP} pose_files=[tum,kitti]",
    "localize": f"localize {MAP} pose_files=[tum,kitti]",
    "trajectory": "trajectory reference=queries.csv estimate=queries.csv",
    "hloc": f"convert to=hloc {MAP}",
    "onnx": "convert to=onnx checkpoint=missing.ckpt",
    "merge": "merge-submaps model=spectral data.path=missing.csv",
    "navigate": "navigate",
}
MINE = {
    "metrics.json": '{"format_version": 1, "accuracy": 0.9}',
    "predictions.csv": "query,x,y\na.png,1,2\n",
    "report.html": "<!doctype html><title>My localization report</title>",
    "poses.tum.txt": "# timestamp tx ty tz qx qy qz qw\n1.5 0 0 0 0 0 0 1\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, run_cli):
    monkeypatch.chdir(tmp_path)
    for name, y in (("map", 0), ("queries", 0.5)):
        rows = [f"{name}/{n}.png,{n},{10 * n},{y + n * n},0\n" for n in range(4)]
        Path(f"{name}.csv").write_text("image,timestamp,x,y,yaw_deg\n" + "".join(rows))
        np.save(f"{name}.npy", np.eye(4, dtype=np.float32))
    assert run_cli("export", "descriptors=map.npy", "data.path=map.csv", "output_dir=map").code == 0

    def run(line, code=0):
        result = run_cli(*line.split(), "output_dir=out")
        assert result.code == code, result.err
        return result.err

    return run


def contents():
    files = (path for path in Path("out").rglob("*") if path.is_file())
    return {path.relative_to("out").as_posix(): path.read_bytes() for path in files}


def put(name):
    Path("out", name).parent.mkdir(parents=True, exist_ok=True)
    Path("out", name).write_text(MINE.get(name, "mine"))


@pytest.mark.parametrize(
    ("command", "names"),
    {
        "eval": "metrics.json predictions.csv report.html report-data.zip report/table.csv "
        "report/table.md report/table.tex poses.tum.txt poses.kitti.txt",
        "localize": "predictions.csv poses.tum.txt poses.kitti.txt",
        "trajectory": "metrics.json trajectory.png drift.png start_end.png",
        "hloc": "global-feats.h5 map.txt queries.txt pairs.txt",
        "onnx": "encoder.onnx",
        "merge": "metrics.json joined.csv joined.tum.txt unjoined.csv joined.png",
        "navigate": "metrics.json navigation.pdf gallery/frames.csv lidar-map/manifest.json",
    }.items(),
)
def test_a_users_file_stops_the_command_before_it_writes(run, command, names):
    for name in names.split():
        put(name)
        before = contents()
        assert run(COMMANDS[command], code=1).startswith(f"error: out/{name} is not an earlier")
        assert contents() == before
        shutil.rmtree("out")


def test_a_users_file_that_is_not_in_the_way_stays(run):
    for name in ("report.html", "poses.tum.txt", "report/figure-map.pdf"):
        put(name)
    write_kitti("out/poses.kitti.txt", Trajectory(None, np.tile(np.eye(4), (4, 1, 1))))
    for name in ("mine", "by-hand"):
        Figure().savefig(f"out/report/figure-{name}.pdf")
    before = contents()
    for _ in range(2):
        run(f"eval {MAP} report.enabled=false")
    assert contents().items() >= before.items()


@pytest.mark.slow
def test_nothing_of_an_earlier_evaluation_is_left_but_a_users_copy(run):
    run(f"{COMMANDS['eval']} report.pdf=true")
    shutil.copy("out/report/figure-map.pdf", "out/report/figure-mine.pdf")
    check_results(Path("out"), "eval", [name for name in contents() if name.startswith("poses")])
    run(f"eval {MAP} report.enabled=false")
    kept = {"config.yaml", "metrics.json", "predictions.csv", "report-data.zip"}
    assert set(contents()) == kept | {"report/figure-mine.pdf"}


def test_a_failed_run_keeps_the_earlier_results(run):
    run(COMMANDS["localize"])
    before = contents()
    run(f"localize {MAP} search=gps", code=1)
    assert contents() == before
    run(f"localize {MAP}")
    assert set(contents()) == {"config.yaml", "predictions.csv"}


def test_pairs_of_earlier_queries_go(run):
    pytest.importorskip("h5py")
    for _ in range(2):
        run(COMMANDS["hloc"])
    run("convert to=hloc database=map")
    assert set(contents()) == {"config.yaml", "global-feats.h5", "map.txt"}


@pytest.mark.slow
def test_commands_may_share_a_folder(run):
    run(COMMANDS["eval"])
    assert "predictions.csv came from `eval`" in run(COMMANDS["localize"])
    scoring = "trajectory reference=queries.csv estimate=out/predictions.csv"
    assert "metrics.json came from `eval`" in run(scoring)
    assert "came from" not in run(scoring)
    run(COMMANDS["eval"])
    assert set(contents()) >= {"trajectory.png", "report.html", "poses.kitti.txt"}


def test_a_report_keeps_a_users_page(run):
    run(f"eval {MAP} report.enabled=false")
    put("report.html")
    assert "report.html is not an earlier result" in run("report runs=out", code=1)


@pytest.mark.parametrize("name", ["frames.csv", "frames.parquet"])
def test_an_inspected_table_is_not_taken_for_the_one_that_inspect_wrote(run, name):
    write_table(read_table("map.csv"), f"out/{name}")
    summary = '{"source": "%s", "frames": %d}'
    Path("out/summary.json").write_text(summary % ("map.csv", 4))
    check_results(Path("out"), "localize", [name])
    for other in (("map.csv", 5), (f"out/{name}", 4)):
        Path("out/summary.json").write_text(summary % other)
        with pytest.raises(UserError, match="not an earlier result"):
            check_results(Path("out"), "localize", [name])


def test_an_earlier_city_is_ours_with_what_was_made_from_it(tiny_city, tmp_path):
    (tmp_path / "camera").mkdir()
    (tmp_path / "camera/best.ckpt").touch()
    with pytest.raises(UserError, match=r"best\.ckpt is not an earlier result"):
        check_city(tmp_path, "demo", "city", ["camera/best.ckpt"])
    city = shutil.copytree(tiny_city.parent, tmp_path / "city")
    check_city(tmp_path, "demo", "city", ["camera/best.ckpt"])
    before = set(city.rglob("*"))
    for name in ("000999.jpg", "notes.txt"):
        (city / "train_00" / name).touch()
    remove_unlisted_frames(city / "frames.csv")
    assert set(city.rglob("*")) == before | {city / "train_00/notes.txt"}


def test_a_replaced_map_keeps_no_record_of_its_appends(run):
    run("export descriptors=map.npy data.path=map.csv")
    run("export descriptors=queries.npy data.path=queries.csv append=true")
    put("config.export-mine.yaml")
    assert "config.export-2.yaml" in contents()
    run("export descriptors=map.npy data.path=map.csv overwrite=true")
    assert {n for n in contents() if "config" in n} == {"config.yaml", "config.export-mine.yaml"}


@pytest.mark.slow
def test_a_shorter_drive_on_another_sensor_leaves_nothing_of_the_first(run):
    drive = "navigate repeats=1 light_steps=[] weathers=[] delays_s=[] camera.size=[96,64]"
    drive += " refine@camera.refine=none refine@lidar.refine=none lidar.size=[16,180]"
    run(f"{drive} sensors=[camera] route_length_m=12")
    run(f"{drive} sensors=[lidar] route_length_m=6")
    assert not Path("out/camera-map").exists()
    assert len(list(Path("out/gallery").glob("*/*"))) == 2 * len(
        read_table("out/gallery/frames.csv")
    )
