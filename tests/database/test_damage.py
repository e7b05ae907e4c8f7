"""Damage in what a query reads is named, and never becomes an answer."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pit30m_retrieval.database import database as searching
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage import checked_file, segment, segment_checks
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.localization.refinement.store import GeometryStore

VERSION_1 = Path(__file__).with_name("version_1")
COUNT = 30_000
RNG = np.random.default_rng(0)
DESCRIPTORS = RNG.random((COUNT, 8), np.float32)
XY = RNG.random((COUNT, 2)) * 1000 + [585_000, 4_477_000]
FILES = ["descriptors.npy", "xy.npy", "rows.npy", "frames.arrow"]


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    """Each has a first segment of one frame. `whole` is stored as the first release did."""
    folder = tmp_path_factory.mktemp("maps")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(segment, "_FRAMES_PER_BATCH", 2048)
        for name, smallest in (("blocks", 0), ("whole", 2**60)):
            patch.setattr(segment_checks, "_SMALLEST_BLOCKWISE_BYTES", smallest)
            Database.from_arrays(folder / name, DESCRIPTORS[:1], XY[:1])
            Database.from_arrays(folder / name, DESCRIPTORS[1:], XY[1:], append=True)
    return folder


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(searching, "_SMALL_MAP_VALUES", 0)
    monkeypatch.setattr(checked_file, "WHOLE_CHECK_BYTES", 2**14)


def file_of(root, name):
    return root / Database.open(root).manifest.segment_folders[-1] / name


def locate(root, row):
    """The frame is alone within its radius, so it is a hit whatever its descriptor has become."""
    database = Database.open(root)
    hits = database.search(DESCRIPTORS[row], near=XY[row], radius_m=1e-6)
    return hits.indices.item(), hits.distances.item(), database.frames_at(hits.indices).xy.tolist()


@pytest.mark.parametrize("kind", ["blocks", "whole"])
@pytest.mark.parametrize("name", FILES)
@settings(max_examples=5)
@given(row=st.integers(1, COUNT - 1))
@pytest.mark.slow
def test_a_zeroed_page_under_a_query_is_named_and_one_elsewhere_is_not_read(
    maps, as_if_large, kind, name, row
):
    root = maps / kind
    path, value = file_of(root, name), {"descriptors.npy": DESCRIPTORS[row]}.get(name, XY[row, 0])
    content = path.read_bytes()
    at = content.index(value.tobytes()) if name != "rows.npy" else None
    if at is None:
        at = 128 + 8 * np.load(path).tolist().index(row - 1)
    start = at // 4096 * 4096
    try:
        path.write_bytes(
            content[:start] + bytes(len(content[start:][:4096])) + content[start + 4096 :]
        )
        with pytest.raises(UserError, match=f"damaged: .*{name}"):
            locate(root, row)
        if name == "descriptors.npy" and start:
            far = np.argmax(np.abs(XY[:, 1] - XY[row, 1]))
            assert locate(root, far) == (far, 0, [XY[far].tolist()])
    finally:
        path.write_bytes(content)
    assert locate(root, row) == (row, 0, [XY[row].tolist()])


@settings(max_examples=60)
@given(name=st.sampled_from([*FILES, "strip_y.npy", "checksums.npy"]), seed=st.integers(0, 10**6))
def test_a_flipped_bit_gives_the_right_answers_or_none(maps, as_if_large, name, seed):
    root, rng = maps / "blocks", np.random.default_rng(seed)
    path, rows = file_of(root, name), rng.integers(COUNT, size=200)
    content = path.read_bytes()
    flipped = bytearray(content)
    flipped[rng.choice([rng.integers(len(content)), rng.integers(-400, 400)])] ^= 1 << seed % 8
    try:
        path.write_bytes(flipped)
        database = Database.open(root)
        hits = database.search(DESCRIPTORS[rows], near=XY[rows], radius_m=1e-6)
        assert hits.indices[:, 0].tolist() == rows.tolist() and not hits.distances.any()
        np.testing.assert_array_equal(database.frames_at(rows).xy, XY[rows])
    except UserError as error:
        assert "is damaged" in str(error)
    finally:
        path.write_bytes(content)


def test_any_change_in_a_small_map_of_the_first_release_is_named(tmp_path):
    root = shutil.copytree(VERSION_1, tmp_path / "map")
    for path in [*root.glob("segment-*/*"), *root.glob("*/notes.txt")]:
        content = path.read_bytes()
        at = content.index(b"/drive") if path.suffix == ".arrow" else len(content) - 2
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        with pytest.raises(UserError, match=path.name):
            database = Database.open(root)
            database.frames_at(database.search([0, 1, 0], k=5).indices)
            database.attachment("notes.txt")
        path.write_bytes(content)


def test_zeroed_geometry_is_named_or_unharmed(tmp_path):
    def store():
        return GeometryStore(Database.open(tmp_path), "test", lambda row: {"values": XY[row]})

    Database.from_arrays(tmp_path, DESCRIPTORS[:3], XY[:3])
    store().keep()
    (path,) = tmp_path.glob("*/test.0.arrow")
    content, named = path.read_bytes(), 0
    for start in range(0, len(content) - 16, 8):
        path.write_bytes(content[:start] + bytes(16) + content[start + 16 :])
        try:
            opened = store()
            assert opened.stored_rows == 3
            np.testing.assert_array_equal([opened[row]["values"] for row in range(3)], XY[:3])
        except UserError as error:
            named += "test.0.arrow is damaged" in str(error)
    assert named > len(content) // 16
