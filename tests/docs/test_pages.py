"""The manual's commands have settings that exist, and its links lead somewhere."""

import importlib
import re
from contextlib import suppress
from urllib.parse import unquote

import pytest

from pit30m_retrieval.conf_folder import group_choices
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.jobs.train import TrainJob
from pit30m_retrieval.localization.refinement.choice import check_refinement
from pit30m_retrieval.training.run.trainer import further_arguments
from tests.docs.pages import PAGES, ROOT, anchors, commands, links

NEED_NO_DATA = ("demo", "navigate", "report", "ros", "trajectory")


def completed(words, is_inline):
    """A sentence names only the settings that it is about. A launcher would submit the job."""
    words = [re.sub(r"\$\w+", "0", word) for word in words if not word.endswith("...")]
    words = [word for word in words if not word.startswith("hydra")]
    names = {word.partition("=")[0] for word in words}
    if is_inline and words[0] not in NEED_NO_DATA and "data.path" not in names:
        words.append("data.path=frames.csv")
    if is_inline and words[0] == "eval" and not names & {"checkpoint", "database", "model"}:
        words.append("model=spectral")
    return tuple(words)


COMMANDS = {
    completed(words, is_inline): page.stem
    for page in PAGES
    for words, is_inline in commands(page.read_text("utf-8"))
    if not (is_inline and len(words) == 1) and not {"--help", "-h", "--cfg"} & {*words}
}


class ParsedError(BaseException):
    """Ends a command at the point where its work would start."""


def check_reader_settings(data):
    """Which reader recognises a path depends on its files, so any of them may take the settings."""
    options = {name: value for name, value in data.model_extra.items() if value is not None}
    options.pop("queries", None)
    is_open = data.reader == "table" and not data.path.endswith((".csv", ".parquet"))
    for name in group_choices("data") if is_open and options else [data.reader]:
        reader = importlib.import_module(f"pit30m_retrieval.datasets.readers.{name}")
        with suppress(UserError):
            return reader.ReaderSettings.parse(options, "data")
    pytest.fail(f"data={data.reader} does not take {options}")


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: f"{COMMANDS[words]}-{words[0]}")
def test_a_command_of_the_manual_parses(words, run_cli, monkeypatch, tmp_path):
    def check(job):
        if isinstance(data := getattr(job, "data", None), DataSource) and "." not in data.reader:
            check_reader_settings(data)
        if isinstance(job, TrainJob):
            further_arguments(job)
        check_refinement(getattr(job, "refine", None) or {"method": "none"})
        raise ParsedError

    name = {"eval": "evaluate"}.get(words[0], words[0].replace("-", "_"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(f"pit30m_retrieval.jobs.{name}.run", check)
    monkeypatch.setattr(TrainJob, "_with_its_model", lambda _, config: TrainJob.parse(config))
    with pytest.raises(ParsedError):
        pytest.fail(f"{' '.join(words)}: {run_cli(*words).err}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_links_and_scripts_exist(page):
    text, broken = page.read_text("utf-8"), []
    for link in links(text):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target.read_text("utf-8"))):
            broken.append(link)
    scripts = re.findall(r"\b(?:benchmarks|examples)/\w+\.py", text)
    assert broken + [script for script in scripts if not (ROOT / script).exists()] == []


def test_every_form_of_command_link_and_heading_is_found():
    text = """# A `big` map, in [3D](a.md)

Run `eval
dim=8`, not `eval` or [`x[0](y)`](b.md#c), nor [this](https://example.org).

    navigate  # slow
    sbatch --wrap 'pit30m-retrieval export \\
        shard=1' --mem=1G

```sh
# Again
srun pit30m-retrieval ros 'mount=[0, 1]'
```
## Again
## Again
"""
    assert list(commands(text)) == [
        (["ros", "mount=[0, 1]"], False),
        (["navigate"], False),
        (["export", "shard=1"], False),
        (["eval", "dim=8"], True),
    ]
    assert links(text) == ["a.md", "b.md#c"]
    assert anchors(text) == {"a-big-map-in-3d", "again", "again-1"}
