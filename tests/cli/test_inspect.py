import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from pit30m_retrieval.frames.table_io import read_table

TABLE = """lidar,trip,timestamp,x_m,y_m,gps_x_m,gps_y_m,role,weather
0.bin,a,2024-03-11T09:00:00Z,0,0,3,4,map,sun
0.bin,a,2024-03-11T09:00:01Z,10,0,13,4,map,sun
lost.bin,b,2024-03-15T17:30:00Z,0,0.4,3,4.4,query,rain
0.bin,b,2024-03-15T17:30:01Z,10,30,,,query,rain
cut.bin,b,2024-03-15T17:30:02Z,,,,,query,rain
"""


@pytest.fixture
def table(tmp_path):
    np.ones((7, 4), "f4").tofile(tmp_path / "0.bin")
    (tmp_path / "cut.bin").write_bytes(bytes(5))
    (tmp_path / "frames.csv").write_text(TABLE)
    return tmp_path / "frames.csv"


@pytest.fixture
def inspect(run_cli, tmp_path):
    def inspect(path, *settings):
        result = run_cli("inspect", f"data.path={path}", f"output_dir={tmp_path}/look", *settings)
        assert result.code == 0, result.err
        return json.loads((tmp_path / "look/summary.json").read_text()), result.out

    return inspect


def test_a_table_worked_by_hand(inspect, table):
    summary, out = inspect(table, "table=csv")
    assert (summary["frames"], summary["trips"], summary["extent_m"]) == (5, 2, [10, 30])
    assert summary["median_gps_error_m"] == pytest.approx(5)
    assert summary["median_step_m"] == pytest.approx((10 + np.hypot(10, 29.6)) / 2)
    assert summary["coverage"]["all"]["within_pct"] == {
        "0.25": 0,
        "0.5": 50,
        "1": 50,
        "5": 50,
        "25": 50,
    }
    assert "3 queries (1 without a position) against 2 map frames" in out
    assert "2024-03-11 09:00:00 to 2024-03-15 17:30:02 UTC" in out
    assert "opened 5 of 5: 2 unreadable, 7 points" in out
    assert "lost.bin: there is no such file" in out and "cut.bin" in out
    assert read_table(table.parent / "look/frames.csv").columns.equals(read_table(table).columns)
    colours = np.asarray(Image.open(table.parent / "look/dataset.png").convert("RGB"))
    assert (colours == (0x00, 0x72, 0xB2)).all(axis=2).any()  # the queries


def test_splits_and_a_sample_of_the_files(inspect, tiny_city):
    summary, out = inspect(tiny_city, "check=3")
    assert summary["splits"]["train"] == {"frames": 90, "trips": 3}
    assert [each["queries"] for each in summary["coverage"].values()] == [15, 15]
    assert "opened 3 of 120 (check=all opens all): 0 unreadable, 64 x 48 pixels" in out


def test_files_alone(inspect, table):
    table.write_text("lidar\n0.bin\n")
    summary, out = inspect(table, "check=all")
    assert summary["extent_m"] is None and "Wrote summary.json in" in out


def test_the_table_being_read_is_not_overwritten(run_cli, table):
    result = run_cli("inspect", f"data.path={table}", f"output_dir={table.parent}", "table=csv")
    assert result.code == 1 and "choose another output_dir" in result.err
    assert table.read_text() == TABLE


@pytest.mark.slow
def test_torch_is_not_imported(table):
    code = "import sys, pit30m_retrieval.cli.main as m; m.main(); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, "inspect", f"data.path={table}"], check=True)


def test_the_coverage_of_a_real_drive_is_its_known_ceiling(inspect, real_data):
    summary, _ = inspect(real_data / "nclt_scans/frames.csv", "check=2")
    (coverage,) = summary["coverage"].values()
    assert [round(pct, 1) for pct in coverage["within_pct"].values()] == [
        25.1,
        53.3,
        80.8,
        100,
        100,
    ]


def test_a_users_file_in_the_way_is_kept(run_cli, table):
    (table.parent / "summary.json").write_text('{"mine": 1}')
    result = run_cli("inspect", f"data.path={table}", f"output_dir={table.parent}")
    assert result.code == 1 and "is not an earlier result" in result.err
    assert (table.parent / "summary.json").read_text() == '{"mine": 1}'


def test_an_earlier_picture_does_not_outlive_its_dataset(inspect, table):
    inspect(table)
    table.write_text("lidar\n0.bin\n")
    inspect(table)
    assert not (table.parent / "look/dataset.png").exists()
