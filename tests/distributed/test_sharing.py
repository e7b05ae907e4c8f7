"""Work that ranks and cores share gives what one process gives."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import timedelta
from functools import partial

import numpy as np
import pytest
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval import Database, evaluate, export_map, read_table
from pit30m_retrieval.distributed import ranks, sharing
from pit30m_retrieval.distributed.sharing import for_all_ranks, shared, stretches
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import as_benchmark, benchmark_frames
from pit30m_retrieval.localization import shared_answers
from pit30m_retrieval.localization.refinement import store
from pit30m_retrieval.localization.refinement.methods.lidar import LidarRefiner

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def as_rank(rank, job, meeting):
    os.environ.update(LOCAL_RANK=str(rank), WORLD_SIZE="2", GLOO_SOCKET_IFNAME="lo")
    dist.init_process_group("gloo", meeting.as_uri(), world_size=2, rank=rank)
    return job()


def on_two_ranks(job, folder):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        return list(pool.map(partial(as_rank, job=job, meeting=folder / "meeting"), (0, 1)))


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(sharing, "_cores", lambda: 2)
    for module in (store, shared_answers):
        monkeypatch.setattr(module, "FEWEST_FORKED_ROWS", 0)


@given(st.integers(0, 2000), st.integers(1, 70))
def test_stretches_are_short_and_hold_every_row_once(count, multiple):
    tasks = stretches(np.arange(count), multiple)
    assert [row for rows in tasks for row in rows] == list(range(count))
    assert all(1 <= len(rows) <= 128 for rows in tasks)


def who_did(task):
    if task == "bad":
        raise UserError("a bad task")
    return task, os.getpid()


def take_turns():
    return os.getpid(), list(shared(who_did, iter("abcde")))


def test_ranks_take_turns_and_all_get_every_result(tmp_path):
    (first, results), (second, same) = on_two_ranks(take_turns, tmp_path)
    assert results == same == list(zip("abcde", [first, second] * 3, strict=False))


def test_cores_keep_the_order_and_a_mistake_stays_one_line(two_cores):
    tasks, workers = zip(*shared(who_did, range(20), fork=True), strict=True)
    assert tasks == tuple(range(20)) and len(set(workers) - {os.getpid()}) == 2
    with pytest.raises(UserError, match=r"^a bad task$"):
        list(shared(who_did, [1, 2, "bad", 3], fork=True))
    assert not multiprocessing.active_children()


def outlast_the_time_out():
    sharing._HEARTBEAT_S = 0.05
    ranks.barrier()
    dist.distributed_c10d._set_pg_timeout(timedelta(seconds=2))
    result = for_all_ranks(lambda: time.sleep(3) or ranks.rank())
    with pytest.raises(UserError, match="a bad task"):
        for_all_ranks(lambda: who_did("bad"))
    return result


@pytest.mark.slow
def test_ranks_wait_for_the_first_beyond_their_time_out(tmp_path):
    assert on_two_ranks(outlast_the_time_out, tmp_path) == [0, 0]


def export_and_evaluate(table, folder, devices):
    """The geometry, the predictions, and how many frames this process built and refined."""
    settings = {"refine": "lidar", "trainer": {"devices": devices}, "loader": {"workers": 0}}
    counts = {"build_geometry": 0, "refine": 0}

    def counted(name, method, *arguments):
        counts[name] += 1
        return method(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        for name in counts:
            count = partial(counted, name, getattr(LidarRefiner, name))
            patch.setattr(LidarRefiner, name, lambda *arguments, count=count: count(*arguments))
        export_map(table, folder / "map", model="spectral", check_map=False, **settings)
        result = evaluate(
            table, folder, ["report.enabled=false"], database=folder / "map", **settings
        )
    files = Database.open(folder / "map").manifest.files
    geometry = sorted(files[name]["sha256"] for name in files if name.endswith(".arrow"))
    answers = result and (result.metrics["gps_radius_sweep"], result.predictions.to_pylist())
    return geometry, answers, counts


@pytest.mark.slow
def test_ranks_and_cores_share_geometry_and_queries(tiny_city, tmp_path, monkeypatch, request):
    monkeypatch.setattr(store, "_ROWS_PER_PART", 5)
    monkeypatch.setattr(shared_answers, "_QUERIES_PER_SEARCH", 2)
    map_frames, queries = benchmark_frames(read_table(tiny_city))
    table = as_benchmark(map_frames.take(np.arange(0, 16, 2)), queries.take(np.arange(5)))
    monkeypatch.setattr(sharing, "_cores", lambda: 1)
    *alone, _ = export_and_evaluate(table, tmp_path / "one", 1)
    assert sum(row["registered"] for row in alone[1][1]) >= 4

    job = partial(export_and_evaluate, table, tmp_path / "ranks", 2)
    (*first, of_first), (*_, of_second) = on_two_ranks(job, tmp_path)
    assert first == alone
    assert of_first == {"build_geometry": 1 + 3, "refine": 1 + 2}
    assert of_second == {"build_geometry": 4, "refine": 2}
    assert not list(tmp_path.rglob(".eval*"))

    request.getfixturevalue("two_cores")
    *forked, counts = export_and_evaluate(table, tmp_path / "cores", 1)
    assert forked == alone and counts == {"build_geometry": 1, "refine": 1}
