import re
import runpy
import sys
from pathlib import Path

import pytest

from pit30m_retrieval.simulation.recording import generate_city

EXAMPLES = Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    sizes = {"image_size": (32, 24), "lidar_size": (8, 45), "spacing_m": 4}
    return generate_city(
        tmp_path_factory.mktemp("city"), trips_per_split=(2, 1, 1), route_length_m=60, **sizes
    )


@pytest.fixture
def run_example(table, monkeypatch, capsys):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name, str(table), "run"])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_a_custom_loss_learns_its_parameter(run_example):
    sharpness = re.findall(r"sharpness ([\d.]+)", run_example("custom_loss_and_callback.py"))
    assert len({"10.0000", *sharpness}) == 3


def test_the_command_line_finds_the_same_classes(table, run_cli, monkeypatch, tmp_path):
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    words = (EXAMPLES / "custom_loss_and_callback.py").read_text().split('"""')[1]
    command = words.partition("pit30m-retrieval")[2].replace("\\", "").split()
    result = run_cli(*command, f"data.path={table}", "loss.sharpness=3", f"output_dir={tmp_path}")
    assert re.search(r"step 5: score [\d.]+, sharpness (2\.99|3\.00)", result.out), result.err


def test_an_own_trainer_gives_a_checkpoint_that_is_scored(run_example):
    assert "All 30 queries" in run_example("own_trainer.py")


def test_train_evaluate_export(run_example):
    assert run_example("train_evaluate_export.py").endswith("is matched to frame 0\n")
    for folder in ("run", "run/eval", "run/map"):
        assert Path(folder, "config.yaml").is_file()
