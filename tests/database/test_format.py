"""The files on disk: old ones open, other tools read them, and damage is named.

`version_1/` is never to be regenerated: it stands for the databases that users already have.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.manifest import Manifest
from pit30m_retrieval.errors import UserError

VERSION_1 = Path(__file__).with_name("version_1")
XY = np.array([[30, 40], [0, 0], [5, 1], [1, 1], [-7.125, 90]]) + np.array([585_000, 4_477_000])
DESCRIPTORS = np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 0], [3, 4, 0.5]])


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "map")


def test_a_version_1_database_of_two_segments_opens():
    database = Database.open(VERSION_1)
    database.verify()
    assert (len(database), database.dim, database.dtype) == (5, 3, "float16")
    assert (database.encoder, database.frames.crs) == ({"fingerprint": "fixture"}, "EPSG:32617")
    np.testing.assert_array_equal(database.xy, XY)
    np.testing.assert_array_equal(database.frames.xy, XY)
    assert database.search(DESCRIPTORS).indices[:, 0].tolist() == [0, 1, 2, 1, 4]
    assert database.search([0, 1, 0], k=4, near=XY[1]).indices.tolist() == [[1, 3, 2, -1]]
    assert database.frames_at([4, -1, 0]).columns.select(["image", "weather"]).to_pydict() == {
        "image": ["/drive/4.jpg", None, "/drive/0.jpg"],
        "weather": ["rain", None, None],
    }
    assert database.attachment("notes.txt").read_text() == "a file"
    assert (database.attachment("geometry") / "tile.txt").read_text() == "in a folder"


def test_numpy_and_arrow_alone_read_what_we_write(tmp_path):
    Database.from_arrays(tmp_path, DESCRIPTORS, XY)
    (segment,) = json.loads((tmp_path / "manifest.json").read_text())["segments"]
    folder = tmp_path / segment["folder"]
    rows = np.load(folder / "rows.npy")
    assert rows.tolist() == [1, 3, 2, 0, 4]
    np.testing.assert_array_equal(np.load(folder / "descriptors.npy"), DESCRIPTORS[rows])
    np.testing.assert_array_equal(np.load(folder / "xy.npy"), XY[rows])
    assert np.load(folder / "strip_starts.npy").tolist() == [0, 3, 4, 5]
    assert (np.load(folder / "strip_y.npy") - XY[1, 1]).tolist() == [[0, 1], [40, 40], [90, 90]]
    assert pa.ipc.open_file(folder / "frames.arrow").read_all()["x"].to_pylist() == list(XY[:, 0])


def test_a_missing_or_short_file_is_named_on_opening(copy):
    for name in Manifest.read(copy).files:
        content = (copy / name).read_bytes()
        (copy / name).write_bytes(content[:-1])
        with pytest.raises(UserError, match="bytes instead of") as raised:
            Database.open(copy)
        assert name in str(raised.value)
        (copy / name).unlink()
        with pytest.raises(UserError, match="is missing"):
            Database.open(copy)
        (copy / name).write_bytes(content)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.99])
def test_a_flipped_bit_in_any_file_is_named(copy, share):
    for path in filter(Path.is_file, copy.rglob("*")):
        content = path.read_bytes()
        flipped = bytearray(content)
        flipped[int(share * len(content))] ^= 1
        path.write_bytes(flipped)
        with pytest.raises(UserError) as raised:
            Database.open(copy).verify()
        assert path.name in str(raised.value)
        path.write_bytes(content)


def test_a_newer_format_is_neither_read_nor_overwritten(copy):
    content = json.loads((copy / "manifest.json").read_text())
    (copy / "manifest.json").write_text(json.dumps({**content, "version": 2}))
    with pytest.raises(UserError, match=r"version 2.*upgrade"):
        Database.open(copy)
    with pytest.raises(UserError, match="version 2"):
        Database.from_arrays(copy, DESCRIPTORS, XY, overwrite=True)


def test_a_manifest_cannot_claim_files_outside_its_folder(copy):
    manifest = replace(Manifest.read(copy), files={"../notes.txt": {}})
    (copy / "manifest.json").write_text(manifest.to_json())
    with pytest.raises(UserError, match="outside"):
        Database.from_arrays(copy, DESCRIPTORS, XY, overwrite=True)
