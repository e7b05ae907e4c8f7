import gzip
import json

import numpy as np

from pit30m_retrieval.frames.table_io import read_table


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def make(script, tmp_path, name, table="frames"):
    assert script("make_tables").main([str(tmp_path), str(tmp_path / "data"), name]) == 0
    return read_table(tmp_path / "data" / name / f"{table}.csv")


def test_a_missing_clone_gives_its_command_and_a_wrong_one_its_file(script, tmp_path, capsys):
    (tmp_path / "ple").mkdir()
    sets = ["livox_room", "laser_2d", "livox_courtyard"]
    assert script("make_tables").main([str(tmp_path), str(tmp_path / "data"), *sets]) == 1
    out, err = capsys.readouterr()
    assert out.count("git clone https://github.com/daxuanzi515/Fast-LIO2_SC-SLAM") == 1
    assert "intel-corrected.log.gz" in err and "checkout cfcb5a7f" in err


def test_a_laser_log_worked_by_hand(script, tmp_path):
    lines = [f"ODOM 0 0 0\nFLASER 4 1 81.83 2 0 {n} 5 1.5707963 0 0 0 1 host 1\n" for n in range(8)]
    for log in ("intel", "infinite-corridor"):
        content = gzip.compress("".join(lines).encode())
        put(tmp_path / f"ple/data/carmen/{log}-corrected.log.gz", content)
    frames = make(script, tmp_path, "laser_2d", "offices")
    assert frames.columns["role"].to_pylist() == ["map"] * 4 + ["query"]
    np.testing.assert_allclose(frames.numbers("x", "y", "yaw_deg")[-1], [6, 5, 90])
    points = np.load(frames.row(4)["lidar"])
    np.testing.assert_allclose(points, [[0, -1, 0], [2, 0, 0]], atol=1e-6)


def test_a_kitti_camera_that_drives_ahead_moves_along_x(script, tmp_path):
    folder = tmp_path / "ComputerVision/VisualOdometry/KITTI_sequence_1"
    put(folder / "calib.txt", "700 0 600 0 0 710 180 0 0 0 1 0\n" * 2)
    put(folder / "poses.txt", "".join(f"1 0 0 2 0 1 0 3 0 0 1 {n}\n" for n in range(51)))
    for n in range(51):
        put(folder / f"image_l/{n:06}.png", str(n))
    frames = make(script, tmp_path, "kitti_camera")
    assert len(frames) == 21 and frames.row(1)["role"] == "query"
    assert frames.numbers(*"xyz", "fx", "fy", "cx", "cy")[1].tolist() == [
        2,
        -2,
        -3,
        700,
        710,
        600,
        180,
    ]
    np.testing.assert_allclose(frames.yaw_rad, 0, atol=1e-9)


def test_london_is_split_by_easting_and_cut_into_trips_at_jumps(script, tmp_path):
    eastings = [697_950, 697_970, 698_010, 698_050, 699_500, 700_100]
    for side in ("database", "query"):
        folder, paths = tmp_path / "FIR/data02", [f"{side}/images/{n}.jpg" for n in range(6)]
        index = {"im_paths": paths, "loc": [[x, 5.7e6] for x in eastings]}
        put(folder / side / f"{side}.json", json.dumps(index))
        for path in paths:
            put(folder / path, path)
    put(folder / "query/raw.csv", "key,ca\n4,30\n")
    frames = make(script, tmp_path, "london")
    assert frames.columns["split"].to_pylist() == ["train", "train", "val", "test"] * 2
    assert frames.columns["trip"].to_pylist()[2:5] == ["map-000", "map-001", "query-000"]
    np.testing.assert_allclose(np.degrees(frames.yaw_rad), [np.nan] * 7 + [60])
