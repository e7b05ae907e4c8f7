from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.config.composing import compose
from pit30m_retrieval.config.overrides import protect_overrides


def composed(*arguments):
    return compose("eval", protect_overrides(arguments))


@pytest.mark.parametrize(
    "path",
    ["/x/Fahrt März.csv", "/x/run (1)/f.csv", "/x/epoch=3.ckpt", "a,b", "007", "it's", "C:\\x\\"],
)
def test_paths_arrive_as_typed(path):
    config = composed(f"data.path={path}", f"checkpoint={path}", f"output_dir={path}")
    assert config["data"]["path"] == config["checkpoint"] == config["output_dir"] == path


@given(st.text("ab1 ä東=,:()[]{}'\"\\#*?~%$", min_size=1))
def test_any_folder_name_passes_the_grammar(name):
    (override,) = OverridesParser.create().parse_overrides(
        protect_overrides([f"output_dir=/{name}"])
    )
    assert override.value() == f"/{name}"


@pytest.mark.parametrize("name", ["[a,b]", "${seed}", "'quoted'"])
def test_an_existing_file_wins_over_the_grammar(name):
    Path(name).touch()
    assert composed(f"checkpoint={name}")["checkpoint"] == name


def test_lists_interpolations_and_null_keep_their_meaning():
    config = composed(
        "metrics.recall_at=[1, 3]",
        "seed=4",
        "output_dir=my runs/seed=${seed}",
        "checkpoint=null",
        "database='a b'",
        "data.path=[a b.csv, c.csv]",
    )
    assert config["metrics"]["recall_at"] == [1, 3]
    assert (config["output_dir"], config["checkpoint"]) == ("my runs/seed=4", None)
    assert (config["database"], config["data"]["path"]) == ("a b", ["a b.csv", "c.csv"])
    assert composed("output_dir=[new]")["output_dir"] == "[new]"


def test_sweeps_split_at_commas_wherever_the_flag_stands():
    *settings, flag = protect_overrides(["data.path=a (1).csv,ä.csv", "-m", "seed=range(3)"])
    paths, seeds = OverridesParser.create().parse_overrides(settings)
    assert flag == "-m"
    assert [path.text for path in paths.sweep_iterator()] == ["a (1).csv", "ä.csv"]
    assert list(seeds.sweep_iterator()) == [0, 1, 2]


def test_a_comma_outside_a_sweep_is_explained(run_cli):
    error = run_cli("eval", "index=IVF1024,SQ8").err
    assert """write 'index="IVF1024,SQ8"' for one value""" in error and "add -m" in error
    assert composed('index="IVF1024,SQ8"', "data.path=a.csv")["index"] == "IVF1024,SQ8"
