import runpy
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from pit30m_retrieval.cli.usage import COMMANDS

CHECKOUT = Path(__file__).parents[2]


def test_help_gives_examples_without_importing_torch():
    code = (
        "import sys; from pit30m_retrieval.cli.main import main; main([]); main(['train', '-h']);"
        "print({'torch', 'numpy', 'hydra'} & set(sys.modules))"
    )
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "pit30m-retrieval localize database=map" in out
    assert "loss=ap | batch_hard | infonce" in out
    assert out.endswith("set()\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_name_real_settings(name, run_cli):
    for example in COMMANDS[name].examples:
        result = run_cli(name, *shlex.split(example), "--cfg", "job")
        assert result.code == 0, result.err


@pytest.mark.parametrize("name", ["train", "eval"])
def test_the_scripts_are_the_commands(name, monkeypatch, capsys, run_cli):
    expected = run_cli(name, "seed=7", "--cfg", "job").out
    monkeypatch.setattr(sys, "argv", [f"{name}.py", "seed=7", "--cfg", "job"])
    runpy.run_path(str(CHECKOUT / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out == expected
    assert "seed: 7" in expected


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("trian", "command=trian is not known"),
        ("train", "data.path is not set"),
        ("train sede=1", "sede is not a setting"),
        ("train DATA +sede=1", "sede is not a setting"),
        ("train DATA +model.deep=1", "model.deep is not a setting"),
        ("train DATA +data.deep=1", "data.deep is not a setting"),
        ("train --seed=1", "--seed=1 is not an option"),
        ("train data.path=my frames.csv", "frames.csv is not a setting"),
        ("train model=resnet", "model=resnet is not known; choose from"),
        ("train DATA model=module", "model.network._target_ is not set"),
        ("train DATA optimizer.lr=-1", "optimizer.lr=-1: input should be greater than 0"),
        ("train DATA tuples.other_trip=maybe", "tuples.other_trip=maybe:"),
        ("train DATA test_searches=gps", "write test_searches=[gps]"),
        ("train DATA seed=1,2", "seed=1,2"),
        ("train DATA seed=${nothing}", "nothing"),
        ("train DATA output_dir=", "output_dir= is empty"),
        ("train DATA trainer.num_nodes=2", "several nodes need srun or torchrun"),
        ("train data.path=missing.csv", "missing.csv"),
        ("train --config-dir mine experiment=broken", "not valid YAML"),
        ("eval DATA", "give exactly one of checkpoint=, model=, database="),
        ("eval DATA checkpoint=missing.ckpt", "missing.ckpt is not a file"),
        ("eval DATA checkpoint=notes.txt", "notes.txt"),
        ("eval DATA model=spectral output_dir=notes.txt", "a file is where a folder is needed"),
        ("localize DATA", "database is not set"),
        ("localize DATA database=nowhere", "nowhere"),
    ],
)
def test_a_mistake_gives_one_line(typed, message, run_cli, tiny_city):
    Path("notes.txt").write_text("mine")
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/broken.yaml").write_text("seed: [1")
    words = [f"data.path={tiny_city}" if word == "DATA" else word for word in typed.split()]
    result = run_cli(*words)
    assert (result.code, result.out) == (1, "")
    assert result.err.startswith("error: ") and result.err.count("\n") == 1
    assert message in result.err
    assert {path.name for path in Path().iterdir()} == {"notes.txt", "mine"}


@pytest.mark.slow
def test_a_wheel_carries_the_configs_and_finds_them(tmp_path):
    build = ["-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, CHECKOUT]
    subprocess.run([sys.executable, *build], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    carried, ours = (
        {path.relative_to(folder) for path in folder.rglob("*.yaml")}
        for folder in (tmp_path / "pit30m_retrieval/conf", CHECKOUT / "conf")
    )
    assert carried == ours
    (tmp_path / "pit30m_retrieval/conf/logger/csv.yaml").write_text("name: from the wheel")
    command = [sys.executable, "-m", "pit30m_retrieval", "train", "--cfg", "job"]
    assert "name: from the wheel" in subprocess.check_output(command, cwd=tmp_path, text=True)
