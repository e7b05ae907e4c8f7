"""A folder holds the old map or the new one, whatever happens to a writer."""

import errno
import itertools
import multiprocessing
import os
import signal
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.manifest import Manifest
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable

FORK = multiprocessing.get_context("fork")


def start_map(path, count, overwrite=False):
    frames = FrameTable(pa.table({"x": np.zeros(count), "y": np.zeros(count)}))
    writer = DatabaseWriter(path, frames, encoder=None, overwrite=overwrite)
    writer.add(np.ones((count, 2)))
    writer.attach("geometry").mkdir()
    (writer.attach("geometry") / "tile").write_text("points")
    return writer


def write_map(path, count, overwrite=False):
    with start_map(path, count, overwrite) as writer:
        return writer.finish()


def visible_names(path):
    names = (child.name.partition("-")[0] for child in path.iterdir())
    return sorted(name for name in names if name != ".database.lock")


ONE_MAP = ["attachments", "manifest.json", "segment"]


def test_nothing_is_overwritten_unasked(tmp_path):
    write_map(tmp_path / "map", 1)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(UserError, match="already a database"):
        write_map(tmp_path / "map", 2)
    with pytest.raises(UserError, match="holds other files"):
        write_map(tmp_path, 2)
    with pytest.raises(UserError, match="is a file"):
        write_map(tmp_path / "notes.txt", 2, overwrite=True)
    with pytest.raises(UserError, match="cannot write"):
        write_map(tmp_path / "notes.txt" / "map", 2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map", "notes.txt"]


def test_overwriting_spares_other_files_and_open_readers(tmp_path):
    old = write_map(tmp_path, 1)
    folders = [tmp_path, next(tmp_path.glob("segment-*")), old.attachment("geometry")]
    for folder in folders:
        (folder / "notes.txt").touch()
    with start_map(tmp_path, 2, overwrite=True) as writer:
        assert len(Database.open(tmp_path)) == 1
        writer.finish()
    assert len(Database.open(tmp_path)) == 2
    assert all((folder / "notes.txt").exists() for folder in folders)
    assert len(list(tmp_path.rglob("descriptors.npy"))) == len(list(tmp_path.rglob("tile"))) == 1
    assert old.search([1, 1], k=2).indices.tolist() == [[0, -1]]
    assert len(old.frames) == 1


def test_another_programs_manifest_is_never_replaced(tmp_path):
    (tmp_path / "manifest.json").write_text('{"name": "my app"}')
    with pytest.raises(UserError, match="does not describe"):
        write_map(tmp_path, 1, overwrite=True)


def test_opening_follows_a_map_that_is_being_replaced(tmp_path):
    write_map(tmp_path, 1)
    stale = Manifest.read(tmp_path)
    write_map(tmp_path, 2, overwrite=True)
    fresh = Manifest.read(tmp_path)
    with mock.patch.object(Manifest, "read", side_effect=[stale, fresh, fresh]):
        assert len(Database.open(tmp_path)) == 2


def test_a_second_writer_is_refused_even_after_a_fork(tmp_path):
    with start_map(tmp_path, 1) as writer:
        worker = FORK.Process(target=int)
        worker.start()
        worker.join()
        with pytest.raises(UserError, match="another writer"):
            write_map(tmp_path, 2, overwrite=True)
        with pytest.raises(UserError, match="no finished database"):
            Database.open(tmp_path)
        writer.finish().verify()


def test_an_abandoned_write_leaves_nothing(tmp_path):
    with start_map(tmp_path, 1):
        pass
    assert visible_names(tmp_path) == []


def test_a_full_disk_leaves_the_old_map(tmp_path):
    write_map(tmp_path, 1)
    full = OSError(errno.ENOSPC, "No space left on device")
    with mock.patch("os.fsync", side_effect=full), pytest.raises(UserError, match="No space left"):
        write_map(tmp_path, 2, overwrite=True)
    assert len(Database.open(tmp_path)) == 1
    assert visible_names(tmp_path) == ONE_MAP


def write_until_killed(path, fatal_step):
    steps = itertools.count()

    def fatal(operation):
        def step(*arguments, **options):
            if next(steps) == fatal_step:
                os.kill(os.getpid(), signal.SIGKILL)
            return operation(*arguments, **options)

        return step

    for name in ("replace", "unlink", "rmdir"):
        setattr(os, name, fatal(getattr(os, name)))
    write_map(path, 2, overwrite=True)


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.slow
def test_a_killed_writer_leaves_a_whole_map_or_none(tmp_path, replacing):
    counts = set()
    for fatal_step in itertools.count():
        path = tmp_path / str(fatal_step)
        if replacing:
            write_map(path, 1)
        writer = FORK.Process(target=write_until_killed, args=(path, fatal_step))
        writer.start()
        writer.join()
        if writer.exitcode == 0:
            break
        assert writer.exitcode == -signal.SIGKILL
        count = 0
        if (path / "manifest.json").exists():
            Database.open(path).verify()
            count = len(Database.open(path))
        counts.add(count)
        write_map(path, 3, overwrite=count > 0).verify()
        assert visible_names(path) == ONE_MAP
    assert counts == {int(replacing), 2}
