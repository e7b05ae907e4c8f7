import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_tutorial_gives_the_output_that_it_shows(run_cli, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    page, names, checked = (ROOT / "docs/tutorial.md").read_text(), {}, 0
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, names)
            printed = capsys.readouterr().out
        elif language == "sh" and block.startswith("python "):
            monkeypatch.setattr(sys, "argv", shlex.split(block)[1:])
            runpy.run_path(str(ROOT / sys.argv[0]), run_name="__main__")
        elif language == "sh":
            result = run_cli(*shlex.split(block)[1:])
            assert result.code == 0, result.err
            printed = result.out
        elif language == "text":
            assert [line for line in block.splitlines() if line not in printed] == [], printed
            checked += 1
    assert checked == 6
