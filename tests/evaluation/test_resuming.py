"""An evaluation that is stopped goes on from its saved work, and leaves none of it behind."""

import pickle
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from pit30m_retrieval import evaluate, export_map, read_table
from pit30m_retrieval.config.composing import Request
from pit30m_retrieval.database.storage import parts
from pit30m_retrieval.datamodules import stream
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files.lock import hold_lock
from pit30m_retrieval.frames.loading import UnreadableFrameError
from pit30m_retrieval.frames.splits import as_benchmark, benchmark_frames
from pit30m_retrieval.jobs.train import TrainJob
from pit30m_retrieval.localization import localizer, shared_answers
from pit30m_retrieval.localization.evidence.hypotheses import Verdict
from pit30m_retrieval.localization.refinement.methods.lidar import LidarRefiner
from pit30m_retrieval.localization.saved_work import saving
from pit30m_retrieval.mapping import map_check
from pit30m_retrieval.mapping.checking.outcome import MapCheck
from pit30m_retrieval.models.encoder import new_encoder

ENCODER = new_encoder({"encoder": "spectral"}, 0)
QUIET = {"report": {"enabled": False}, "loader": {"workers": 0, "batch_size": 2}}
ALL_WORK = Counter(embed=8 + 4, search=2, refine=4)


@pytest.fixture(scope="module")
def table(tiny_city):
    map_frames, queries = benchmark_frames(read_table(tiny_city))
    return as_benchmark(map_frames.take(np.arange(0, 16, 2)), queries.take(np.arange(4)))


@pytest.fixture
def run(table, tmp_path, monkeypatch):
    """Stops at the `fatal` step, such as ("search", 2). Returns the result and the work done."""
    monkeypatch.setattr(parts, "_PART_BYTES", 1)
    monkeypatch.setattr(shared_answers, "_QUERIES_PER_SEARCH", 2)
    monkeypatch.setattr("pit30m_retrieval.distributed.sharing._cores", lambda: 1)
    steps = {
        "embed": (stream.FrameDataset, "_load", stream.FrameDataset._load),
        "search": (localizer, "retrieve", localizer.retrieve),
        "refine": (
            LidarRefiner,
            "refine",
            lambda _, scan, found: Verdict(found.take([2, 1, 0]), 1 / len(scan.values), True),
        ),
    }

    def run(fatal=None, **settings):
        done = Counter()

        def counted(step, work):
            def call(*arguments, **options):
                if (step, done[step] + 1) == fatal:
                    raise KeyboardInterrupt
                done[step] += 1
                return work(*arguments, **options)

            return call

        for step, (owner, name, work) in steps.items():
            monkeypatch.setattr(owner, name, counted(step, work))
        settings = {"checkpoint": ENCODER, "refine": "lidar", "check_map": False} | settings
        try:
            return evaluate(table, tmp_path, **QUIET, **settings), done
        except KeyboardInterrupt:
            return None, done

    return run


def test_no_saved_step_is_done_twice(run, tmp_path):
    unbroken, work = run()
    results = set(tmp_path.iterdir())
    assert work == ALL_WORK and not list(tmp_path.glob(".*"))

    stops = [("embed", 5), ("embed", 7), ("search", 2), ("refine", 3), None]
    outcomes = [run(fatal) for fatal in stops]
    assert [work for _, work in outcomes] == [
        Counter(embed=4),
        Counter(embed=4 + 2),
        Counter(embed=2, search=1),
        Counter(search=1, refine=2),
        Counter(refine=3),  # the stretch that was stopped
    ]
    resumed = outcomes[-1][0]
    assert resumed.predictions.to_pylist() == unbroken.predictions.to_pylist()
    assert resumed.metrics == unbroken.metrics
    assert set(tmp_path.iterdir()) == results


def test_other_settings_reuse_only_what_they_leave_alone(run):
    run(("refine", 3))
    assert run(("refine", 1), search={"candidates": 20})[1] == Counter(search=2)
    assert run(dtype="float16")[1] == ALL_WORK - Counter(embed=4)


def test_going_on_says_how_to_start_afresh(run, tmp_path, caplog):
    run(("search", 1))
    assert "delete that folder" not in caplog.text
    run()
    assert f"saved in {tmp_path / '.eval.partial'}; if the frames' files" in caplog.text


def test_a_refinement_that_skipped_a_file_is_not_taken_by_a_run_that_stops(
    table, tmp_path, monkeypatch
):
    def unreadable(*_):
        raise UnreadableFrameError("the sweep is cut short")

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pit30m_retrieval.localization.refinement.apply.load_reading", unreadable)
    monkeypatch.setattr("pit30m_retrieval.jobs.evaluate._save", stop)
    model = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 48]}
    settings = {"checkpoint": new_encoder(model, 0), "refine": "lidar", "check_map": False}
    with pytest.raises(KeyboardInterrupt):
        evaluate(table, tmp_path, ["loader.on_unreadable=skip"], **QUIET, **settings)
    monkeypatch.setattr("pit30m_retrieval.jobs.evaluate._save", lambda *_: None)
    with pytest.raises(UserError, match="cut short"):
        evaluate(table, tmp_path, **QUIET, **settings)


def test_damaged_answers_are_made_anew(run, tmp_path):
    run(("refine", 3))
    for path in tmp_path.rglob("*.saved"):
        path.write_bytes(path.read_bytes()[:-1] + b"?")
    assert run()[1] == ALL_WORK - Counter(embed=12)


def test_saved_answers_run_no_code(tmp_path):
    class Touching:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    answer, rows = saving(lambda *_: "new", tmp_path), np.arange(2)
    answer(rows, rows)
    next(tmp_path.iterdir()).write_bytes(zlib.compress(pickle.dumps(Touching())))
    assert answer(rows, rows) == "new" and not (tmp_path / "touched").exists()


def test_a_failure_before_any_work_leaves_nothing(run, tmp_path):
    run(("embed", 1))
    assert not list(tmp_path.iterdir())


def test_two_evaluations_do_not_share_a_folder(run, tmp_path):
    with hold_lock(tmp_path / ".eval.lock", ""), pytest.raises(UserError, match="another eval"):
        run()


def test_a_failed_map_check_warns_once(run, monkeypatch, caplog):
    monkeypatch.setattr(map_check, "check_map", lambda *_: MapCheck(False, "it is mirrored"))
    result, _ = run(check_map=True)
    assert result.metrics["counts"]["accepted"] == 0
    assert caplog.text.count("it is mirrored") == 1 and ".partial" not in caplog.text


def test_index_exact_leaves_a_stored_index_aside(table, tmp_path):
    stored = export_map(table, tmp_path, checkpoint=ENCODER, index="IVF2,Flat", check_map=False)
    for index in ("auto", "exact"):
        result = evaluate(table, database=stored, index=index, **QUIET)
        assert result.metrics["run"]["exact_search"] == (index == "exact")
    with pytest.raises(UserError, match="give dtype=float16 to `export`"):
        evaluate(table, database=stored, dtype="float16")


@pytest.mark.parametrize("preset", ["pit30m_pointnetvlad", "oxford_pointnetvlad"])
def test_the_papers_presets_search_exhaustively(table, preset):
    typed = [f"experiment={preset}", "data.path=frames.csv", "test_map.dtype=float16"]
    job = TrainJob.from_request(Request.from_python("train", typed, {}))
    test = job.test_job(Path("best.ckpt"), table, "global")
    assert (test.index, test.dtype) == ("exact", "float16")
