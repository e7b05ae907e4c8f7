"""No name or link in a map makes us read, change or delete anything outside it."""

import json
import shutil
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.manifest import Manifest, checksum_files
from pit30m_retrieval.database.storage.parts import Parts
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.faiss_runtime import faiss
from pit30m_retrieval.frames.table import FrameTable

VERSION_1 = Path(__file__).with_name("version_1")
SEGMENT, ATTACHED = "segment-35b8dc419d51", "attachments-35b8dc419d51"
LISTING = f"{ATTACHED}/geometry+files.json"
FRAMES = FrameTable(pa.table({"x": [1.0], "y": [2.0]}))
NAMES = st.builds(
    "{}/{}{}".format,
    st.sampled_from(
        ["..", "OUTSIDE/..", f"{SEGMENT}/../..", "./..", "segment-up", f"{SEGMENT}/up"]
    ),
    st.sampled_from(["outside/", "./outside//", "map/../outside/", "outside\0/", "outside\\"]),
    st.sampled_from(["marker.txt", SEGMENT, f"{SEGMENT}/xy.npy", LISTING, ""]),
)
FIELDS = ["journal", "files", "folder", "attachment", "attached", "listing", "listed"]
WATCHED = []  # a folder, and then the files in it that Python has opened


def watch(event, arguments):
    if WATCHED and event == "open" and isinstance(arguments[0], str | Path):
        with suppress(ValueError):
            if Path(arguments[0]).resolve().is_relative_to(WATCHED[0]):
                WATCHED.append(arguments[0])


sys.addaudithook(watch)


def two_maps(folder):
    """What lies outside is a map too, so that a name which leads there finds what it expects."""
    root, outside = (shutil.copytree(VERSION_1, folder / name) for name in ("map", "outside"))
    (outside / "marker.txt").write_text("a file")
    (outside / "empty").mkdir()
    return root, outside


def use_in_every_way(root, outside):
    def read():
        database = Database.open(root)
        database.frames_at(database.search([0, 1, 0]).indices)
        for name in database.manifest.attachments:
            assert database.attachment(name).resolve().is_relative_to(root)
        database.verify()

    def attach():
        with add_attachment(Database.open(root), "notes.txt") as path:
            path.write_text("new")

    def resume():
        parts = Parts(root, FRAMES, "encoder", "float32", lenient=False)
        parts.save(0, [(np.ones(1, bool), np.ones((1, 3)))])
        parts.mark_stored_as("segment")
        parts.remove_descriptors(others_too=True)
        parts.remove()

    def overwrite():
        Database.from_arrays(root, np.eye(3), np.eye(3)[:, :2], overwrite=True)

    def snapshot():
        return {path: path.is_file() and path.read_bytes() for path in outside.rglob("*")}

    before = snapshot()
    WATCHED[:] = [outside]
    try:
        for step in (read, attach, resume, overwrite):
            with suppress(UserError):
                step()
        assert [outside] == WATCHED
    finally:
        WATCHED.clear()
    assert snapshot() == before


@pytest.mark.slow
@settings(max_examples=120)
@given(st.sampled_from(FIELDS), NAMES)
@example("journal", "../outside/marker.txt")
@example("journal", "OUTSIDE/marker.txt")
@example("journal", "segment-up/outside/marker.txt")
@example("attachment", "../outside/marker.txt")
@example("attached", f"{SEGMENT}/up/outside/marker.txt")
@example("listed", f"{SEGMENT}/up/outside/marker.txt")
@example("folder", f"../outside/{SEGMENT}")
def test_no_name_leads_outside(field, name):
    with tempfile.TemporaryDirectory() as folder:
        root, outside = two_maps(Path(folder).resolve())
        for link in ("segment-up", f"{SEGMENT}/up"):
            (root / link).symlink_to(root.parent)
        name, manifest = name.replace("OUTSIDE", str(outside)), Manifest.read(root)
        record = {name: manifest.files[f"{ATTACHED}/notes.txt"]}  # fits the marker
        if field == "journal":
            (root / ".database.partial").mkdir()
            (root / ".database.partial/journal.json").write_text(json.dumps([name]))
        if field in ("files", "attached", "listing"):
            manifest.files.update(record)
        if field == "folder":
            manifest.segments[0]["folder"] = name
        if field in ("attachment", "attached"):
            manifest.attachments["encoder.ckpt"] = {"path": name}
        if field == "listing":
            manifest.attachments["geometry"]["listing"] = name
        if field == "listed":
            (root / LISTING).write_text(json.dumps(record))
            manifest.files.update(checksum_files(root, root / LISTING))
        (root / "manifest.json").write_text(manifest.to_json())
        use_in_every_way(root, outside)


@pytest.mark.parametrize(
    ("link", "target"),
    [
        *((name, name) for name in (SEGMENT, ATTACHED, LISTING, f"{SEGMENT}/xy.npy")),
        *((f"{ATTACHED}/{name}",) * 2 for name in ("notes.txt", "geometry", "geometry/tile.txt")),
        (".database.lock", "marker.txt"),
        (".database.partial", ""),
        (".database.partial/journal.json", "marker.txt"),
        (".database.parts", ""),
        (".database.parts/other", ""),
    ],
)
def test_no_link_leads_outside(tmp_path, link, target):
    root, outside = two_maps(tmp_path.resolve())
    (root / link).parent.mkdir(exist_ok=True)
    if (root / link).exists():
        (root / link).rename(tmp_path / "moved")
    (root / link).symlink_to(outside / target)
    use_in_every_way(root, outside)


def test_a_copy_that_consists_of_links_opens(tmp_path):
    root = shutil.copytree(
        VERSION_1, tmp_path / "map", copy_function=lambda file, link: Path(link).symlink_to(file)
    )
    Database.open(root).verify()
    assert Database.open(root).attachment("notes.txt").read_text() == "a file"


@pytest.mark.parametrize("journal", ["[", "7", '[["a"], "mine/notes.txt", "./mine/notes.txt"]'])
def test_a_journal_of_nonsense_neither_stops_an_append_nor_deletes(tmp_path, journal):
    Database.from_arrays(tmp_path, np.eye(2), np.eye(2))
    for name, text in {".database.partial/journal.json": journal, "mine/notes.txt": ""}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    assert len(Database.from_arrays(tmp_path, np.eye(2), 5 + np.eye(2), append=True)) == 4
    assert (tmp_path / "mine/notes.txt").exists()


def test_an_index_cannot_name_a_file(tmp_path, caplog):
    root, values = tmp_path / "map", np.random.default_rng(0).random((400, 4), np.float32)
    manifest = Database.from_arrays(root, values, values[:, :2], index="IVF2,Flat").manifest
    (path,) = root.glob("*/index.faiss")
    index = faiss().read_index(str(path))
    lists = faiss().OnDiskInvertedLists(2, index.code_size, str(tmp_path / "marker"))
    index.replace_invlists(lists, False)
    index.add(values)
    faiss().write_index(index, str(path))
    files = manifest.files | checksum_files(root, path)
    (root / "manifest.json").write_text(replace(manifest, files=files).to_json())
    assert Database.open(root).search(values[7]).indices.tolist() == [[7]]
    assert "global search is exact" in caplog.text
