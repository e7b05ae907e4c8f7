"""What `train` does to its folder, and to others who use it."""

import re
import resource
from pathlib import Path

import pytest

from pit30m_retrieval.training.run.run_folder import claim_folder


@pytest.fixture
def train(tiny_city, run_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    typed = "train model=spectral loader.workers=0 output_dir=run"
    return lambda *more: run_cli(*typed.split(), f"data.path={tiny_city}", *more)


@pytest.mark.parametrize("name", ["settings.json", "eval-global/metrics.json"])
def test_a_users_file_stops_it(train, name):
    Path("run", name).parent.mkdir(parents=True)
    Path("run", name).write_text("{}")
    assert f"{name} is not an earlier" in train("overwrite=true", "test_searches=[global]").err
    assert list(Path("run").rglob("*.*")) == [Path("run", name)]


def test_a_second_training_is_refused(train):
    with claim_folder(Path("run")):
        assert train().err.startswith("error: another training is at work in run;")


@pytest.mark.slow
def test_a_replaced_run_keeps_a_users_files_and_none_of_its_scores(train):
    assert train("test_searches=[global]").code == 0
    Path("run/.validation").mkdir()
    Path("run/.validation/mine.txt").touch()
    assert train("overwrite=true").code == 0
    assert Path("run/.validation/mine.txt").exists()
    assert not Path("run/eval-global/metrics.json").exists()


@pytest.mark.slow
def test_a_full_disk_gives_one_line_with_the_path(train, run_cli, tiny_city):
    typed = "train experiment=smoke model.stages=1 tuples.positive_radius_m=2 trainer.max_steps=2"
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, before[1]))
    try:
        result = run_cli(*typed.split(), f"data.path={tiny_city}", "output_dir=run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert result.code == 1
    assert re.match(r"error: .*run/\S+: File too large", result.err.splitlines()[-1])
