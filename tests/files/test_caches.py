"""A read-only install and home. A file stands where each folder would be: that stops root too."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pit30m_retrieval
from pit30m_retrieval.conf_folder import CONF_DIR
from pit30m_retrieval.files import caches

VARIABLES = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "PIT30M_RETRIEVAL_CACHE")
PROGRAM = """
import numba, numpy as np
from pit30m_retrieval.database.storage.float16 import as_float32
from pit30m_retrieval import Database
print(as_float32(np.ones((1, 1), np.float16)).item())
"""


@pytest.fixture
def environment(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    kept = {k: v for k, v in os.environ.items() if k not in VARIABLES and not k.startswith("XDG_")}
    changed = kept | {"HOME": str(tmp_path / "file/home"), "TMPDIR": str(tmp_path)}
    monkeypatch.setattr(os, "environ", changed)
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    return changed


@pytest.mark.slow
def test_compiled_code_runs_and_is_kept_in_the_temporary_folder(tmp_path, environment):
    package, skipped = tmp_path / "pit30m_retrieval", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pit30m_retrieval.__file__).parent, package, ignore=skipped)
    shutil.copytree(CONF_DIR, package / "conf", dirs_exist_ok=True)
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1.0\n", "")
    assert list(tmp_path.glob("pit30m-retrieval-*/numba_cache_dir/*/*.nbc"))


def test_only_caches_that_cannot_be_written_are_moved(tmp_path, environment):
    environment["MPLCONFIGDIR"] = str(tmp_path / "mine")
    caches.redirect_unwritable_caches()
    spare = tmp_path / f"pit30m-retrieval-{os.getuid()}"
    assert [Path(environment[name]).parent for name in VARIABLES] == [spare, tmp_path, spare]


def test_an_ordinary_home_changes_nothing(tmp_path, environment):
    environment["HOME"] = str(tmp_path)
    caches.redirect_unwritable_caches()
    assert not environment.keys() & set(VARIABLES)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_folder_that_others_can_write_is_not_used(tmp_path, environment, monkeypatch):
    monkeypatch.setattr(caches, "_TEMPORARY_FOLDERS", ())
    shared = tmp_path / f"pit30m-retrieval-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert caches._private_temporary_folder() is None
