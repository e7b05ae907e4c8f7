import csv
import gzip
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.parsing.csv_output import write_csv
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.table_io import make_table, read_table, write_table

awkward_text = st.text("ab7 ,;'\"=+-@#\t\r\né", max_size=6)
metres = st.floats(-1e7, 1e7)
frames = st.tuples(awkward_text, st.integers(0, 9 * 10**18), metres, metres, awkward_text)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@given(st.lists(frames, min_size=1, max_size=4))
def test_written_tables_read_back_exactly(tmp_path, suffix, rows):
    names = ("trip", "timestamp_ns", "x_m", "y_m", "=note")
    table = make_table(dict(zip(names, zip(*rows, strict=True), strict=True)), "drive")
    write_table(table, tmp_path / f"t{suffix}")
    assert read_table(tmp_path / f"t{suffix}").columns.to_pylist() == table.columns.to_pylist()


def test_csv_cells(tmp_path):
    columns = {
        "=x": [-4477000.123456789, np.nan, None],
        "ok": [True, False, None],
        "n": [-(2**62), 0, None],
        "text": ["=1+1", '\t"a",b', "-3"],
        "label": pa.array(["@a", "b", None]).dictionary_encode(),
    }
    write_csv(pa.table(columns), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=x", "ok", "n", "text", "label"],
            ["-4477000.123456789", "true", "-4611686018427387904", "'=1+1", "'@a"],
            ["", "false", "0", '\'\t"a",b', "b"],
            ["", "", "", "'-3", ""],
        ]
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_paths_become_absolute_and_a_written_folder_can_move(tmp_path):
    elsewhere = ["/data/b.png", "s3://bucket/c.png", "D:/d.png", None]
    table = make_table({"image": [Path("a.png"), *elsewhere]}, "drive", root=tmp_path / "old")
    write_table(table, tmp_path / "old/t.csv")
    folder = (tmp_path / "old").rename(tmp_path / "new")
    moved = read_table(folder / "t.csv").columns["image"].drop_null().to_pylist()
    assert moved == [f"{folder.as_posix()}/a.png", *elsewhere[:3]]


def test_columns_in_memory_must_be_flat_and_of_one_length():
    with pytest.raises(UserError, match="differ in length"):
        make_table({"x": [1, 2], "y": [1]}, "drive")
    with pytest.raises(UserError, match="`x` needs one number"):
        make_table({"x": np.zeros((2, 2))}, "drive")


def test_a_table_and_its_frames_over_http(tmp_path):
    (tmp_path / "t.csv").write_text("lidar\na.bin\nmissing.bin\n")
    np.ones(4, "<f4").tofile(tmp_path / "a.bin")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        table = read_table(f"http://127.0.0.1:{server.server_port}/t.csv?version=a/1")
        assert load_reading(table.row(0), "lidar").tolist() == [[1, 1, 1, 1]]
        with pytest.raises(UnreadableFrameError, match=r"missing\.bin: there is no such file"):
            load_reading(table.row(1), "lidar")
        server.shutdown()


def test_size_limits(read, tmp_path, monkeypatch):
    write_table(make_table({"z": np.zeros(1000)}, "drive"), tmp_path / "t.parquet")
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 2000)
    content = b"z\n" + b"0\n" * 2000
    packed = (tmp_path / "t.parquet").read_bytes()
    for name, stored in {"t.csv": content, "t.gz": gzip.compress(content), "t.pq": packed}.items():
        with pytest.raises(UserError, match="limit of 2,000"):
            read(stored, name)


@pytest.mark.parametrize(
    ("name", "sensor"),
    [
        ("kitti_bev/00.csv", "lidar"),
        ("nclt_scans/frames.csv", "lidar"),
        ("london/frames.csv", "image"),
        ("kitchen/frames.csv", "image"),
        ("kitti_camera/frames.csv", "image"),
    ],
)
def test_real_tables(real_data, name, sensor):
    table = read_table(real_data / name)
    with (real_data / name).open() as file:
        assert table.xy.tolist() == [[float(r["x"]), float(r["y"])] for r in csv.DictReader(file)]
    assert len(load_reading(table.row(0), sensor)) > 100


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_clouds_settings_and_the_height_prior_survive_writing(read, tmp_path, suffix):
    table = read(
        "lidar;Lidar Format;Cloud X;cloud_y;cloud_z;cloud_qx;cloud_qy;cloud_qz;cloud_qw;"
        "intensity_max;recording_intensity_max;GPS Z (m)\n"
        "a.bin;x,y,z,intensity:u2;-585000,125;-4477000,0625;0;0;0;-0,6;0,8;4095;255;03,5\n"
        "b.bin;nuscenes;;;;;;;;;;N/A\n"
    )
    write_table(table, tmp_path / f"copy{suffix}")
    copy = read_table(tmp_path / f"copy{suffix}")
    assert copy.columns == table.columns
    names = ("cloud_x", "cloud_y", "cloud_qz", "intensity_max", "recording_intensity_max", "gps_z")
    assert [copy.row(0)[name] for name in names] == [
        -585000.125,
        -4477000.0625,
        -0.6,
        4095,
        255,
        3.5,
    ]
    assert [copy.row(1)[name] for name in names] == [None] * 6
    assert copy.columns["lidar_format"].to_pylist() == ["x,y,z,intensity:u2", "nuscenes"]
