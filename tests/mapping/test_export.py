"""Exports that are killed, run out of disk, are shared out, or add to a map."""

import errno
import itertools
import multiprocessing
import os
import shutil
import signal
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
import torch

from pit30m_retrieval.database.attachments import add_attachment
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage import descriptor_file, parts
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.export import Shard, export_map
from pit30m_retrieval.models.encoder import Encoder

FORK = multiprocessing.get_context("fork")
LOADER = LoaderSettings(batch_size=2, workers=0)


class FirstPoint(Encoder):
    """Describes a cloud by its first point, and counts its frames."""

    sensor = "lidar"

    def __init__(self, name="first"):
        super().__init__()
        self.spec, self.embedded = {"name": name}, 0
        self.preprocess = lambda points: torch.from_numpy(points[0, :3])

    def forward(self, inputs):
        self.embedded += len(inputs)
        return inputs


@pytest.fixture(autouse=True)
def _a_part_for_each_batch(monkeypatch):
    monkeypatch.setattr(parts, "_PART_BYTES", 1)


@pytest.fixture
def frames(tmp_path):
    """Frame i lies at x = 100 - i, and has the descriptor (i, 1, 2)."""
    files = [str(tmp_path / f"{row}.npy") for row in range(10)]
    for row, file in enumerate(files):
        np.save(file, np.float32([[row, 1, 2]]))
    return FrameTable(pa.table({"lidar": files, "x": 100.0 - np.arange(10), "y": np.zeros(10)}))


def rows_of(frames, start, stop):
    return frames.take(np.arange(start, stop))


def assert_holds(path, rows):
    database = Database.open(path)
    database.verify()
    assert database.xy[:, 0].tolist() == [100 - row for row in rows]
    hits = database.search([[row, 1, 2] for row in rows])
    assert hits.indices[:, 0].tolist() == list(range(len(rows))) and not hits.distances.any()


def export_until_killed(frames, path, append, fatal_step):
    steps = itertools.count()

    def fatal(operation):
        def step(*arguments, **options):
            if next(steps) == fatal_step:
                os.kill(os.getpid(), signal.SIGKILL)
            return operation(*arguments, **options)

        return step

    for name in ("replace", "unlink", "rmdir", "mkdir"):
        setattr(os, name, fatal(getattr(os, name)))
    export_map(FirstPoint(), frames, path, LOADER, append=append)


@pytest.mark.parametrize("append", [False, True])
@pytest.mark.slow
def test_an_export_killed_at_any_step_resumes_to_the_same_map(frames, tmp_path, append):
    first = 4 if append else 0
    new = rows_of(frames, first, first + 6)
    export_map(FirstPoint(), rows_of(frames, 0, 4), tmp_path / "old", LOADER)
    unbroken, repeated = None, []
    for fatal_step in itertools.count():
        path = tmp_path / f"map-{fatal_step}"
        if append:
            shutil.copytree(tmp_path / "old", path)
        job = FORK.Process(target=export_until_killed, args=(new, path, append, fatal_step))
        job.start()
        job.join()
        if job.exitcode == 0:
            break
        assert job.exitcode == -signal.SIGKILL
        count = len(Database.open(path)) if append or (path / "manifest.json").exists() else 0
        assert count in (first, first + 6)
        if count:
            assert_holds(path, range(count))
        if count == first or list(path.glob(".database.parts/*/segment.txt")):
            encoder = FirstPoint()
            export_map(encoder, new, path, LOADER, append=append)
            repeated.append(encoder.embedded)
        assert_holds(path, range(first + 6))
        assert not list(path.rglob("*.npz"))
        files = Database.open(path).manifest.files
        digests = sorted(files[name]["sha256"] for name in files if name.startswith("segment"))
        assert digests == (unbroken := unbroken or digests)
    assert repeated == sorted(repeated, reverse=True) and set(repeated) == {6, 4, 2, 0}


@pytest.mark.parametrize("successes", [0, 2, 3, 4, 8])
def test_a_full_disk_keeps_the_old_map_and_the_work_so_far(frames, tmp_path, successes):
    path, new, encoder = tmp_path / "map", rows_of(frames, 4, 10), FirstPoint()
    export_map(encoder, rows_of(frames, 0, 4), path, LOADER)
    full = itertools.repeat(OSError(errno.ENOSPC, "No space left on device"))
    with (
        mock.patch("os.fsync", side_effect=itertools.chain([None] * successes, full)),
        pytest.raises(UserError, match="No space left"),
    ):
        export_map(encoder, new, path, LOADER, append=True)
    assert_holds(path, range(4))
    export_map(encoder := FirstPoint(), new, path, LOADER, append=True)
    assert encoder.embedded == max(6 - 2 * successes, 0)
    assert_holds(path, range(10))


def test_shards_in_any_order_make_the_same_map(frames, tmp_path):
    path, encoder = tmp_path / "map", FirstPoint()
    for number in (6, 2, 0, 2, 1, 5, 3):
        assert export_map(encoder, frames, path, LOADER, shard=Shard(number, 7)) is None
    with pytest.raises(UserError, match="no finished database"):
        Database.open(path)
    assert len(export_map(encoder, frames, path, LOADER, shard=Shard(4, 7))) == 10
    assert encoder.embedded == 10 and not (path / ".database.parts").exists()
    assert_holds(path, range(10))


def test_saved_work_serves_another_batch_size_unless_it_is_damaged(frames, tmp_path):
    path, encoder = tmp_path / "map", FirstPoint()
    export_map(FirstPoint(), frames, path, LOADER, shard=Shard(1, 2))
    damaged = next(path.rglob("6-8.npz"))
    damaged.write_bytes(damaged.read_bytes().replace(np.float32(7).tobytes(), bytes(4)))
    export_map(encoder, frames, path, LoaderSettings(batch_size=3, workers=0))
    assert encoder.embedded == 6
    assert_holds(path, range(10))


@pytest.mark.parametrize("change", ["encoder", "frames"])
def test_another_exports_work_is_never_used(frames, tmp_path, change):
    export_map(FirstPoint(), frames, tmp_path / "map", LOADER, shard=Shard(0, 2))
    encoder = FirstPoint("other" if change == "encoder" else "first")
    rows = np.arange(10)[:: -1 if change == "frames" else 1]
    export_map(encoder, frames.take(rows), tmp_path / "map", LOADER)
    assert encoder.embedded == 10 and not list(tmp_path.rglob("*.npz"))
    assert_holds(tmp_path / "map", rows)


def test_an_unreadable_frame_stops_a_job_even_if_an_earlier_one_skipped_it(frames, tmp_path):
    path, skipping = tmp_path / "map", LOADER.model_copy(update={"on_unreadable": "skip"})
    (tmp_path / "5.npy").unlink()
    export_map(FirstPoint(), frames, path, skipping, shard=Shard(1, 2))
    with pytest.raises(UserError, match=r"5\.npy"):
        export_map(FirstPoint(), frames, path, LOADER)
    export_map(encoder := FirstPoint(), frames, path, skipping)
    assert encoder.embedded == 1
    assert_holds(path, [0, 1, 2, 3, 4, 6, 7, 8, 9])


def test_an_append_keeps_rows_attachments_and_dtype(frames, tmp_path):
    def with_note(part, note):
        return replace(part, columns=part.columns.append_column("note", [[note] * len(part)]))

    path = tmp_path / "map"
    old = export_map(FirstPoint(), with_note(rows_of(frames, 0, 4), "a"), path, LOADER, "float16")
    with add_attachment(old, "geometry") as file:
        file.write_text("of four rows")
    new = export_map(FirstPoint(), with_note(rows_of(frames, 4, 6), 7), path, LOADER, append=True)
    assert (len(old), new.dtype) == (4, "float16")
    assert new.attachment("geometry").read_text() == "of four rows"
    assert new.frames.columns["note"].to_pylist() == list("aaaa77")
    assert_holds(path, range(6))


@pytest.mark.parametrize("shard", [Shard(), Shard(0, 2)])
def test_a_wrong_append_is_refused_before_any_work(frames, tmp_path, shard):
    path, new = tmp_path / "map", rows_of(frames, 4, 10)
    export_map(FirstPoint(), rows_of(frames, 0, 4), path, LOADER)
    moved = rows_of(frames, 0, 4).columns.set_column(0, "lidar", [list("abcd")])
    for name, table, options, message in [
        ("other", new, {}, "made with first .* cannot be compared"),
        ("first", rows_of(frames, 3, 10), {}, r"1 frames .* already in the map .*3\.npy"),
        ("first", FrameTable(moved), {}, "same drive"),
        ("first", replace(new, crs="EPSG:32617"), {}, "EPSG:32617"),
        ("first", new, {"overwrite": True}, "only one"),
    ]:
        encoder = FirstPoint(name)
        with pytest.raises(UserError, match=message):
            export_map(encoder, table, path, LOADER, append=True, shard=shard, **options)
        assert encoder.embedded == 0
    assert_holds(path, range(4))


def test_a_wrong_index_is_refused_after_one_batch(frames, tmp_path):
    with pytest.raises(UserError, match="index=Nonsense is no FAISS index"):
        export_map(encoder := FirstPoint(), frames, tmp_path / "map", LOADER, index="Nonsense")
    assert encoder.embedded == 2


def test_a_disk_that_is_too_small_is_refused_after_one_batch(frames, tmp_path, monkeypatch):
    needed = 10 * (3 * 4 + 24) + frames.columns.nbytes
    disk = SimpleNamespace(total=10**6, free=needed - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    with pytest.raises(UserError, match=r"needs .* GB more, and its disk has .*dtype=float16"):
        export_map(encoder := FirstPoint(), frames, tmp_path / "map", LOADER)
    assert encoder.embedded == 2
    export_map(FirstPoint(), frames, tmp_path / "map", LOADER, "float16")
    assert_holds(tmp_path / "map", range(10))


class Wide(FirstPoint):
    def forward(self, inputs):
        return super().forward(inputs).repeat(1, 2**14)


def export_until_sync(fatal, encoder, frames, path, at_each=lambda: None):
    """Whether it ended before its `fatal`-th call of fsync."""
    calls = itertools.count()

    def fsync(_):
        at_each()
        if next(calls) == fatal:
            raise KeyboardInterrupt

    with mock.patch("os.fsync", fsync), suppress(KeyboardInterrupt):
        return export_map(encoder, frames, path, LOADER.model_copy(update={"batch_size": 1}))


def test_descriptors_take_their_space_once(frames, tmp_path, monkeypatch):
    row_bytes, path, used = 3 * 4 * 2**14, tmp_path / "map", []
    monkeypatch.setattr(descriptor_file, "_BUCKET_BYTES", row_bytes)

    def measure():
        files = {stat.st_ino: stat for stat in map(os.stat, path.rglob("*"))}
        used.append(sum(512 * stat.st_blocks for stat in files.values()) / row_bytes)

    export_until_sync(None, Wide(), frames, path, measure)
    assert 10 <= max(used) < 12


def test_storing_goes_on_from_any_point_and_notices_damage(frames, tmp_path, monkeypatch):
    monkeypatch.setattr(descriptor_file, "_BUCKET_BYTES", 2 * 12)
    frames, damaged = rows_of(frames, 0, 5), 0
    for fatal in range(5, 21):  # from the first move to the commit
        export_until_sync(fatal, FirstPoint(), frames, path := tmp_path / f"map-{fatal}")
        shutil.copytree(path, copy := tmp_path / f"copy-{fatal}")
        export_map(encoder := FirstPoint(), frames, path, LOADER)
        assert encoder.embedded == 0
        assert_holds(path, range(5))
        if any(copy.rglob("rows.npz")):
            for file in (*copy.rglob("spool"), *copy.rglob("sorted")):
                file.write_bytes(bytes(file.stat().st_size))
            with pytest.raises(UserError, match="was damaged"):
                export_map(FirstPoint(), frames, copy, LOADER)
            export_map(FirstPoint(), frames, copy, LOADER)
            assert_holds(copy, range(5))
            damaged += 1
    assert damaged > 10
