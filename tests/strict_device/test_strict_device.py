import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot make a device in Python",
)
def test_everything_runs_on_a_device_as_strict_as_a_gpu():
    """The device cannot be removed again, so its tests have a process of their own."""
    tests = Path(__file__).with_name("on_device.py")
    command = [sys.executable, "-m", "pytest", "--tb=short", "-p", "no:cacheprovider", tests]
    result = subprocess.run(command, cwd=tests.parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
