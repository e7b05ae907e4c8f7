"""The reference pages say what the code and pyproject.toml do."""

import inspect
import re
import tomllib
from operator import attrgetter
from pathlib import Path

import pit30m_retrieval

ROOT = Path(__file__).parents[2]


def page(name):
    (path,) = (ROOT / "docs").rglob(name)
    return path.read_text()


def as_documented(function):
    """The parameters without `self` and annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"').replace(" ", "")


def test_the_api_page_has_every_export_with_its_signature():
    calls = re.findall(r"```python\n([\w.]+)(\(.*?\))\n```", page("api.md"), re.DOTALL)
    shown = {name: "".join(text.split()).replace(",)", ")") for name, text in calls}
    assert shown == {name: as_documented(attrgetter(name)(pit30m_retrieval)) for name in shown}
    described = {name.partition(".")[0] for name in shown} | {"UserError", "__version__"}
    assert described == set(pit30m_retrieval.__all__)


def test_the_extras_page_has_every_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    shown = re.findall(r"^\| `(\w+)` \|", page("extras.md"), re.MULTILINE)
    assert sorted(shown) == sorted(project["optional-dependencies"])
