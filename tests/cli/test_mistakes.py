"""A value of the wrong kind gives one line, whichever setting gets it."""

import importlib
from pathlib import Path

import pytest

from pit30m_retrieval.cli.usage import COMMANDS
from pit30m_retrieval.conf_folder import CONF_DIR, group_choices
from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.config.overrides import protect_overrides
from pit30m_retrieval.errors import UserError

WRONG = {"null": None, "true": True, "1": 1, "-0.5": -0.5, "[1,2]": [1, 2], "[]": []}
NEEDED = {
    "convert": ["to=onnx"],
    "trajectory": ["reference=a", "estimate=b"],
    **{name: ["data.path=a", "model=spectral"] for name in ("train", "eval")},
    **{name: ["data.path=a"] for name in ("export", "localize", "inspect")},
    "merge_submaps": ["data.path=a"],
}


class ParsedError(Exception):
    pass


@pytest.mark.parametrize("name", [name.replace("-", "_") for name in COMMANDS])
def test_any_value_of_any_setting_is_accepted_or_explained(name, monkeypatch):
    def stop(*arguments):
        raise ParsedError

    command = importlib.import_module(f"pit30m_retrieval.cli.commands.{name}")
    for module in vars(command).values():
        if getattr(module, "__name__", "").startswith("pit30m_retrieval.jobs."):
            monkeypatch.setattr(module, "run", stop)
    typed = NEEDED.get(name, [])
    monkeypatch.setattr(command, "typed_overrides", lambda: typed, raising=False)
    config = compose(name, typed)
    with pytest.raises(ParsedError):
        command.run(config)
    for setting in config:
        for value in WRONG.values():
            with pytest.raises((ParsedError, UserError)) as raised:
                command.run(config | {setting: value})
            assert "\n" not in str(raised.value)


@pytest.mark.parametrize("value", [*WRONG, "none,1", "range(2)"])
def test_a_group_takes_only_names(value):
    groups = [path.name for path in CONF_DIR.iterdir() if group_choices(path.name)]
    for group in [*groups, "refine@camera.refine", "hydra/launcher"]:
        with pytest.raises(UserError, match="is not known; choose from"):
            protect_overrides([f"{group}={value}", "-m"])


@pytest.mark.parametrize("setting", ["output_dir", "data.path", "checkpoint", "report.masks_path"])
def test_the_home_of_an_unknown_user_is_explained(run_cli, setting):
    result = run_cli("eval", f"{setting}=~no-such-user/a")
    assert result.code == 1 and "the home of a user who is not known" in result.err


@pytest.mark.parametrize(
    ("command", "setting"),
    [
        (["convert"], "image_root"),
        (["trajectory", "reference=a", "estimate=b"], "times"),
        (["inspect", "data=scans"], "data.poses"),
        (["inspect", "data=uma_vi"], "data.calibration"),
        (["inspect", "data=robotcar"], "data.benchmark"),
    ],
)
def test_every_path_arrives_as_typed(command, setting):
    value = compose(command[0], protect_overrides([*command[1:], f"{setting}=007,b"]))
    for name in setting.split("."):
        value = value[name]
    assert value == "007,b"


def test_a_sweep_writes_into_the_home_folder(run_cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("frames.csv").write_text("image\na.png\n")
    result = run_cli("inspect", "-m", "data.path=frames.csv", "check=0,1", "output_dir=~/sweep")
    assert result.code == 0, result.err
    assert (tmp_path / "sweep/1/summary.json").is_file() and not Path("~").exists()
    assert run_cli("report", "-m", "runs=a,b").err.endswith("add output_dir=...\n")


def test_a_group_without_choices_is_explained_too(run_cli):
    assert "takes a name" in run_cli("inspect", "hydra=1").err
