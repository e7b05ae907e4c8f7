import errno
import subprocess
import sys

import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import lock
from pit30m_retrieval.training.run.run_folder import claim_folder

# Its forked child stands for a loader worker, and lives until the test closes its input.
HOLDER = """
import os, pathlib, sys
from pit30m_retrieval.files.lock import hold_lock
with hold_lock(pathlib.Path(sys.argv[1], ".training.lock"), "busy"):
    if os.fork():
        print("held", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_a_second_training_is_refused_until_the_first_is_killed(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline() == b"held\n"
        with pytest.raises(UserError, match="another training is at work"), claim_folder(tmp_path):
            pass
        first.kill()
        first.wait()
        with claim_folder(tmp_path):
            pass
    assert not list(tmp_path.iterdir())


def test_one_process_cannot_claim_a_folder_twice_and_leaves_nothing(tmp_path):
    folder = tmp_path / "new/run"
    with claim_folder(folder), pytest.raises(UserError, match="at work"), claim_folder(folder):
        pass
    assert not list(tmp_path.iterdir())


def test_a_file_system_without_locks_only_warns(tmp_path, monkeypatch, caplog):
    def refuse(handle):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "_lock", refuse)
    with claim_folder(tmp_path):
        assert "has no file locks" in caplog.text


def test_a_users_settings_stop_a_training(tmp_path):
    (tmp_path / "settings.json").write_text('{"model": "mine", "lr": 0.1}')
    with pytest.raises(UserError, match=r"settings\.json is not an"), claim_folder(tmp_path):
        pass
