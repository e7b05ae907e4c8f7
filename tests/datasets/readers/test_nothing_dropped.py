"""Folders and files that a reader could pass over without a word."""

import sys

import numpy as np
import pillow_heif
import pyproj
import pytest
from PIL import ExifTags, Image

from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames

COPENHAGEN, SAN_FRANCISCO = "@347213.0@6173141.0@33@U@.png", "@551081.0@4180454.0@10@S@.png"


def save_heic(path):
    """Red on the left as stored, so on top once it is turned upright."""
    pillow_heif.register_heif_opener()
    pixels = np.zeros((64, 96, 3), np.uint8)
    pixels[:, :48, 0] = 250
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    exif[ExifTags.IFD.GPSInfo] = {1: "N", 2: (40.0, 0.0, 0.0), 3: "W", 4: (81.0, 0.0, 0.0)}
    Image.fromarray(pixels).save(path, "HEIF", exif=exif.tobytes())


def test_a_heic_photograph_is_placed_and_upright(root, read):
    save_heic(root / "IMG_1.HEIC")
    table = read("photos", root)
    assert table.xy[0, 0] == pytest.approx(500_000)
    image = load_reading(table.row(0), "image")
    assert image.shape == (96, 64, 3)
    assert image[[10, 80], 32, 0] == pytest.approx([250, 0], abs=10)


def test_pictures_that_cannot_be_read_are_counted(root, make, read, caplog, monkeypatch):
    save_heic(root / "a.heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(UserError, match=r"\[heic\]"):
        read("photos", root)
    with pytest.raises(UserError, match=r"\[heic\]"):
        load_reading({"image": root / "a.heic"}, "image")
    make.save(root / "b.jpg", make.picture(0))
    make.save(root / "raw/c.DNG", "raw")
    assert len(read("photos", root)) == 1
    assert "1 .heic files are left out; this needs pillow_heif" in caplog.text
    assert "1 .dng files are left out" in caplog.text
    make.save(root / "drive.mp4", "video")
    with pytest.raises(UserError, match=r"\.mp4 files cannot be read"):
        read("photos", root / "drive.mp4")


def test_a_split_may_be_a_link_to_another(root, make, read):
    for role in ("database", "queries"):
        make.save(root / "val" / role / COPENHAGEN, make.picture(0))
    (root / "test").symlink_to("val")
    (root / "yesterday").symlink_to("val")
    (root / "val" / "loop").symlink_to(root)
    table = read("geo_folders", root)
    assert len(table) == 4
    for split in ("val", "test"):
        assert [len(part) for part in benchmark_frames(table, split)] == [1, 1]


def test_a_folder_that_lies_too_deep_is_named(root, make, read, caplog):
    for folder in ("a", "a/b/c/d/e"):
        make.save(root / folder / "0.jpg", make.picture(0))
    assert len(read("photos", root)) == 1
    assert "d/e lies over 4 folders below" in caplog.text


def test_queries_read_apart_land_on_the_grid_of_their_map(root, make, read):
    for file in (f"database/{COPENHAGEN}", f"database/{SAN_FRANCISCO}", f"queries/{COPENHAGEN}"):
        make.save(root / "set" / file, make.picture(0))
    make.save(root / "elsewhere" / COPENHAGEN, make.picture(0))
    places = read("geo_folders", root / "set/database").xy.tolist()
    assert read("geo_folders", root / "set/queries").xy.tolist() == places[:1]
    assert read("geo_folders", root / "elsewhere", zones_apart=True).xy.tolist() == places[:1]


def test_queries_in_many_zones_meet_a_map_in_one(root, make):
    for name in (COPENHAGEN, SAN_FRANCISCO):
        make.save(root / name, make.picture(0))
    near, far = DataSource(reader="geo_folders", path=str(root)).read("EPSG:32632").xy
    assert near == pytest.approx(
        pyproj.Transformer.from_crs(32633, 32632).transform(347213, 6173141)
    )
    assert far[0] > 5e6
