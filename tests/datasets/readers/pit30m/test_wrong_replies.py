"""What a server gets wrong once must not outlast the run."""

import hashlib
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pit30m_retrieval.errors import UserError
from tests.datasets.readers.pit30m import made_up_logs as made

BUCKET = "s3://pit30m"
INDEX = f"lidars/{made.LIDAR}/index/index_v02.npz"
OPTIONAL = ["wgs84.npz", "mono_camera_calibration.npy", "raw_calibration.yml"]
TWO_LOGS = {"logs": [made.CLEAN, made.WITHHELD], "split_by": "area"}


def values(table):
    return table.columns.drop_columns(["image", "lidar"]).to_pydict()


@pytest.mark.parametrize("name", [INDEX, "all_poses.npz", *OPTIONAL])
def test_a_wrong_body_is_asked_for_again_by_the_next_run(s3, read, caplog, name):
    s3.faults[f"{made.CLEAN}/{name}"] += [b"Please log in"]
    read(BUCKET, **TWO_LOGS)
    assert f"asks for them again): 1, first in {made.CLEAN}" in caplog.text
    caplog.clear()
    again = read(BUCKET, **TWO_LOGS)
    assert values(again) == values(read(**TWO_LOGS)) and made.CLEAN not in caplog.text


def test_a_login_page_stops_the_run_and_loses_no_log(s3, read):
    s3.faults[f"{made.CLEAN}/{INDEX}"] += [b"<!DOCTYPE html><p>Please log in"]
    with pytest.raises(UserError, match=r"index_v02\.npz: the server sent a web page"):
        read(BUCKET, **TWO_LOGS)
    assert values(read(BUCKET, **TWO_LOGS)) == values(read(**TWO_LOGS))


@pytest.mark.parametrize("name", OPTIONAL)
def test_a_denied_optional_file_is_done_without_until_it_arrives(s3, read, caplog, name):
    log = f"{BUCKET}/{made.CLEAN}"
    s3.faults[name] += [403] * 2
    assert len(read(log)) == made.FRAMES and "the server denied" in caplog.text
    s3.requests.clear()
    assert len(read(log)) == made.FRAMES
    assert s3.requests == [(f"/pit30m/{made.CLEAN}/{name}", 403)]
    assert values(read(log)) == values(read(logs=made.CLEAN))


def test_a_denied_index_stops_the_run(s3, read):
    s3.faults[INDEX] += [403]
    with pytest.raises(UserError, match="access is denied"):
        read(f"{BUCKET}/{made.CLEAN}")


def test_the_first_releases_catalogue_with_its_one_mount_is_not_used(s3, read, tmp_path):
    key = hashlib.sha256(f"1 {s3.endpoint}/pit30m/".encode()).hexdigest()[:16]
    (folder := tmp_path / "cache/pit30m" / key / "lidar").mkdir(parents=True)
    notes = {"notes": json.dumps({"stamp": "", "faults": {}})}
    stale = pa.table({"lidar": ["a"], "x": [1.0], "y": [2.0]}, metadata=notes)
    pq.write_table(stale, folder / f"{made.CLEAN}.parquet")
    assert read(f"{BUCKET}/{made.CLEAN}", sensors="lidar").xy[0, 0] == pytest.approx(made.EAST)
