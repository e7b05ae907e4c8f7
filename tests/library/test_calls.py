import json
from importlib.metadata import version
from pathlib import Path

import hydra
import numpy as np
import pytest
import yaml

import pit30m_retrieval
from pit30m_retrieval import UserError, evaluate, export_map, load_encoder, read_table
from pit30m_retrieval.frames.splits import benchmark_frames


def config(folder, name="config.yaml"):
    return yaml.safe_load(Path(folder, name).read_text())


def test_the_call_and_the_command_give_the_same_files(tiny_city, run_cli):
    typed = ["model=spectral", "model.harmonics=5", "search=gps", "search.radius_m=9"]
    assert run_cli("eval", *typed, f"data.path={tiny_city}", "output_dir=command").code == 0
    model, search = {"name": "spectral", "harmonics": 5}, {"mode": "gps", "radius_m": 9}
    result = evaluate(tiny_city, "call", model=model, search=search)
    for name in ("metrics.json", "predictions.csv"):
        assert Path("call", name).read_text() == Path("command", name).read_text()
    assert config("call") | {"output_dir": ""} == config("command") | {"output_dir": ""}
    assert config("call")["model"]["harmonics"] == 5
    assert result.metrics["all"] == evaluate(read_table(tiny_city), overrides=typed).metrics["all"]
    assert {path.name for path in Path().iterdir()} == {"call", "command"}


def test_the_metrics_tell_the_runs_of_a_sweep_apart(tiny_city, run_cli):
    sweep = ["-m", "model=spectral", "model.harmonics=3,4", "report.enabled=false"]
    assert run_cli("eval", *sweep, f"data.path={tiny_city}", "output_dir=sweep").code == 0
    runs = [json.loads(Path(f"sweep/{job}/metrics.json").read_text())["run"] for job in (0, 1)]
    first, second = (run["encoders"][0] for run in runs)
    assert (first["settings"]["harmonics"], second["settings"]["harmonics"]) == (3, 4)
    assert first["fingerprint"] != second["fingerprint"]
    assert [config(f"sweep/{job}")["model"]["harmonics"] for job in (0, 1)] == [3, 4]


def test_the_metrics_say_whether_an_index_was_searched(tiny_city):
    model = {"name": "spectral", "harmonics": 1}
    database = export_map(str(tiny_city), "map", model=model, index="IVF2,Flat")
    assert len(database) == 90 and database.indexes
    runs = [
        evaluate(tiny_city, database=database, search=s).metrics["run"] for s in ("global", "gps")
    ]
    assert [run["exact_search"] for run in runs] == [False, True]
    assert runs[0]["encoders"][0]["fingerprint"] == database.encoder["fingerprint"]
    assert load_encoder(str(database.attachment("encoder.ckpt"))).spec["harmonics"] == 1


def test_a_config_that_is_not_this_commands_is_kept(tiny_city, run_cli):
    Path("config.yaml").write_text("mine: 1")
    for check in (1, 2):
        assert (
            run_cli("inspect", f"data.path={tiny_city}", f"check={check}", "output_dir=.").code == 0
        )
    assert (config("."), config(".", "config.inspect.yaml")["check"]) == ({"mine": 1}, 2)


def test_a_reader_of_ones_own_is_found_by_its_name(tiny_city, run_cli):
    Path("my_reader.py").write_text(
        "from pit30m_retrieval import read_table\n"
        "def read(path, every=1):\n"
        "    columns = read_table(path).columns.to_pydict()\n"
        "    return {name: columns[name][::every] for name in ('lidar', 'x', 'y')}\n"
    )
    for choice in ("data", "data.reader"):
        data = [f"{choice}=my_reader.read", "data.every=40", f"data.path={tiny_city}"]
        result = run_cli("export", "model=spectral", *data, "output_dir=map", "overwrite=true")
        assert "Stored 3 frames" in result.out, result.err
    stored = pit30m_retrieval.Database.open("map").xy
    np.testing.assert_array_equal(stored, read_table(tiny_city).xy[::40])


def test_a_call_works_inside_the_users_own_hydra(tiny_city, tmp_path):
    (tmp_path / "mine.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        result = evaluate(tiny_city, model="spectral")
        assert hydra.compose("mine").answer == 42
    assert len(result.predictions) == len(benchmark_frames(read_table(tiny_city))[1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "spectrum"}, "model=spectrum is not known"),
        ({"model": "spectral", "sede": 1}, "sede is not a setting"),
        ({"model": "spectral", "search": {"radius_m": -1}}, "search.radius_m=-1"),
        ({"checkpoint": "~nobody-here/a.ckpt"}, "a user who is not known"),
        ({}, "give exactly one of"),
    ],
)
def test_a_mistake_in_a_call_is_a_user_error(settings, message, tiny_city):
    with pytest.raises(UserError, match=message):
        evaluate(tiny_city, **settings)


def test_the_version_is_the_packages(run_cli):
    assert run_cli("--version").out.strip() == pit30m_retrieval.__version__
    assert pit30m_retrieval.__version__ == version("pit30m-retrieval")
