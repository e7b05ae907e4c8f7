"""Tables of a few dozen rows pass for large here, and are cut into many pieces."""

import errno
import gzip
import multiprocessing
import os
import pickle
import signal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval import UserError, read_table
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.files import lock
from pit30m_retrieval.frames import table_file, table_io
from pit30m_retrieval.frames.parsing import text
from pit30m_retrieval.frames.splits import as_benchmark, benchmark_frames, training_frames
from pit30m_retrieval.frames.storage import column_files, spill, table_cache

ROWS = 40
FORK = multiprocessing.get_context("fork")


@pytest.fixture(autouse=True)
def tables(monkeypatch, tmp_path):
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(table_cache, "LARGE_ROWS", 3)
    monkeypatch.setattr(spill, "PIECE_ROWS", 7)
    monkeypatch.setattr(table_file, "PIECE_ROWS", 7)
    monkeypatch.setattr(text, "_BLOCK_BYTES", 150)
    return tmp_path / "cache" / "tables"


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "frames.csv").write_text(rows())
    return path


def rows(east=0):
    return "image,trip,x,y,yaw_deg,note\n" + "".join(
        f'{n}.jpg,t{n // 9},{east + n},{n % 3},{n * 7},"é\n{n}"\n' for n in range(ROWS)
    )


def is_mapped(table):
    return len(pickle.dumps(table)) < 500


def forbid_parsing(monkeypatch):
    monkeypatch.setattr(table_io, "normalise", None)


def stored_bytes(tables):
    return sum(file.stat().st_size for file in tables.glob("*/part-*"))


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "cp1252", "gz", "parquet"])
def test_a_large_table_is_parsed_once(read, form, tmp_path, monkeypatch):
    untidy = f"A title\n{rows()}\n# a comment\n,t9,,,,\nTotal,,,,,\n"
    if form == "parquet":
        columns = read(untidy).columns
        coded = columns.set_column(1, "trip", columns["trip"].dictionary_encode())
        pq.write_table(coded, path := tmp_path / "frames.parquet", row_group_size=11)
    elif form == "gz":
        (path := tmp_path / "frames.csv.gz").write_bytes(gzip.compress(untidy.encode()))
    else:
        (path := tmp_path / "frames.csv").write_bytes(untidy.encode(form))
    read_table(path)
    forbid_parsing(monkeypatch)
    table = pickle.loads(pickle.dumps(read_table(path)))
    assert is_mapped(table) and table.source == str(path)
    assert table.columns.to_pydict() == {
        "image": [*(f"{tmp_path}/{n}.jpg" for n in range(ROWS)), None],
        "trip": [*(f"t{n // 9}" for n in range(ROWS)), "t9"],
        "x": [*range(ROWS), None],
        "y": [*(n % 3 for n in range(ROWS)), None],
        "yaw_deg": [*range(0, 7 * ROWS, 7), None],
        "note": [*(f"é\n{n}" for n in range(ROWS)), None],
    }


@pytest.mark.parametrize("wrong", ["33.jpg,t3,far,", "33.jpg,t3,3,3,"])
def test_a_mistake_in_a_late_piece_names_its_row_and_leaves_nothing(read, wrong, tables):
    with pytest.raises(UserError, match="row 35"):
        read(rows().replace("33.jpg,t3,33,", wrong))
    assert stored_bytes(tables) == 0


@given(
    st.lists(st.lists(st.tuples(st.none() | st.text(max_size=4), st.none() | st.integers(0, 9)))),
    st.integers(0, 30),
)
def test_columns_survive_the_disk(tmp_path, monkeypatch, parts, most_bytes):
    monkeypatch.setattr(column_files, "_MOST_SHORT_TEXT_BYTES", most_bytes)
    schema = pa.schema({"text": pa.string(), "number": pa.int64()})
    parts = [[{"text": a, "number": b} for a, b in part] for part in [*parts, [("", 1)]]]
    sliced = [pa.Table.from_pylist(part[:1] + part, schema)[len(part[:1]) :] for part in parts]
    joined = table_cache.TableCache(tmp_path / "joined").spill.join(sliced)
    joined.validate(full=True)
    assert joined.to_pylist() == [row for part in parts for row in part]
    is_long = len("".join(filter(None, joined["text"].to_pylist())).encode()) > most_bytes
    assert joined["text"].type == (pa.large_string() if is_long else pa.string())


def test_splits_and_settings_give_what_they_give_in_memory(path, monkeypatch):
    def results():
        for settings in ({}, {"mount": (1, 0, 0, 0, 9, 30)}, {"intensity_max": 7}):
            table = DataSource(path=str(path), **settings).read()
            yield from (table, training_frames(table).train, training_frames(table, "trips").train)

    first, again = [*results()], [*results()]
    monkeypatch.setattr(table_cache, "LARGE_ROWS", 10**6)
    for *mapped, plain in zip(first, again, results(), strict=True):
        for table in mapped:
            assert is_mapped(table) and table.columns.equals(plain.columns, check_metadata=True)
            for name in ("xy", "yaw_rad", "trip_ids"):
                np.testing.assert_array_equal(getattr(table, name), getattr(plain, name))


def test_a_stretch_of_rows_and_unchanged_columns_take_no_room(path, tables):
    table = read_table(path)
    before = stored_bytes(tables)
    stretch = table.take(np.arange(ROWS) >= 30).with_column("a", None, lambda: pa.repeat(1.0, 10))
    assert stretch.row(1)["x"] == 31 and stored_bytes(tables) == before + 10 * 8


def test_a_map_that_is_joined_to_its_queries_is_not_copied(path, read):
    mapped, queries = read_table(path), read("image,x_m,y_m\nq.jpg,1,2", "queries.csv")
    joined_map, joined_queries = benchmark_frames(as_benchmark(mapped, queries))
    assert joined_queries.xy.tolist() == [[1, 2]] and len(joined_map) == ROWS
    files = joined_map.in_one_piece().columns["image"]
    assert column_files.is_part_of(files, mapped.columns["image"].chunk(0))


def test_a_changed_table_is_read_again_and_replaces_the_old_one_once_that_is_closed(path, tables):
    path.write_text(rows(east=100))
    old, before = read_table(path), path.stat()
    path.write_text(rows(east=200))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert read_table(path).xy[0, 0] == 200 and old.xy[0, 0] == 100
    assert len([*tables.iterdir()]) == 2
    del old
    path.write_text(rows(east=3000))
    assert read_table(path).xy[0, 0] == 3000 and len([*tables.iterdir()]) == 1


def test_a_table_unused_for_a_month_is_deleted(path, read, tables):
    read(rows(), "old.csv")
    (old,) = tables.iterdir()
    read(rows(), "recent.csv")
    os.utime(old / "in-use", (0, 0))
    read_table(path)
    assert not old.exists() and len([*tables.iterdir()]) == 2


def test_warnings_are_repeated_at_every_start(path, caplog):
    path.write_text(rows().replace(",t3,33,", ",t3,-999999,"))
    read_table(path), read_table(path)
    assert caplog.text.count("row 35: x=-999999, y=0 is far") == 2


@pytest.mark.parametrize("pattern", ["part-*.values", "*.json"])
def test_files_that_are_cut_short_are_made_anew(path, tables, pattern):
    read_table(path).xy.sum()
    for file in tables.glob(f"*/{pattern}"):
        os.truncate(file, 5)
    table = read_table(path)
    assert is_mapped(table) and table.row(39)["x"] == table.xy[39, 0] == 39


@pytest.mark.parametrize("writes", [0, 9, 40])
def test_a_full_disk_leaves_the_table_in_memory(path, tables, writes, monkeypatch, caplog):
    allowed, append = iter(range(writes)), column_files._append

    def fill_up(*arguments):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        append(*arguments)

    monkeypatch.setattr(column_files, "_append", fill_up)
    assert read_table(path).xy[:, 0].tolist() == [*range(ROWS)]
    assert caplog.text.count("No space left on device") == 1 and stored_bytes(tables) == 0


def test_a_read_only_cache_serves_what_it_has(path, read, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    read_table(path)
    monkeypatch.setattr(lock, "_try_lock", refuse)
    table = read_table(path)
    assert is_mapped(table) and table.take(table.where("trip", "t1")).xy[0, 0] == 9
    assert caplog.text.count("set PIT30M_RETRIEVAL_CACHE") == 1
    assert not is_mapped(other := read(rows(), "other.csv")) and len(other) == ROWS


def exit_codes(*jobs):
    processes = [FORK.Process(target=job) for job in jobs]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return [process.exitcode for process in processes]


@pytest.mark.slow
@pytest.mark.parametrize("has_locks", [True, False])
def test_jobs_start_together_after_one_was_killed(path, tables, tmp_path, has_locks):
    parsed, together = tmp_path / "parsed", FORK.Barrier(3)

    def killed():
        column_files.ColumnWriter.finish = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        read_table(path)

    def job(normalise=table_io.normalise):
        def counted(*arguments):
            with parsed.open("a") as file:
                file.write("+")
            if not has_locks:
                together.wait()
            return normalise(*arguments)

        table_io.normalise = counted
        if not has_locks:
            lock._lock = lambda _: None
        together.wait()
        assert is_mapped(train := training_frames(read_table(path)).train)
        assert train.xy[:, 0].tolist() == [n for n in range(ROWS) if n % 10 != 5]

    assert exit_codes(killed) == [-signal.SIGKILL]
    leftovers = [*tables.glob("*/part-*")]
    assert exit_codes(job, job, job) == [0, 0, 0]
    assert parsed.read_text() == ("+" if has_locks else "+++")
    assert leftovers and not any(file.exists() for file in leftovers)
