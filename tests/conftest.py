import logging
import os
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

# Tests reach loopback only.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true", WANDB_MODE="offline", HF_HUB_OFFLINE="1", NO_GCE_CHECK="true"
)
os.environ.update(ORT_DISABLE_TELEMETRY="1", OPENVINO_TELEMETRY_OPTOUT="1")
# Parallel workers already fill the cores. This must come before torch, numba and FAISS load.
if "PYTEST_XDIST_WORKER" in os.environ:
    for library in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings that PIT30M_RETRIEVAL_DATA names."""
    folder = os.environ.get("PIT30M_RETRIEVAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set PIT30M_RETRIEVAL_DATA to run the tests on real recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def tiny_city(tmp_path_factory):
    """The frames.csv of 90 train, 15 val and 15 test frames. It is shared: never change it."""
    from pit30m_retrieval.simulation.recording import generate_city

    return generate_city(
        tmp_path_factory.mktemp("tiny_city"),
        trips_per_split=(3, 1, 1),
        route_length_m=30,
        image_size=(64, 48),
        lidar_size=(16, 180),
    )


@pytest.fixture
def run_cli(capsys):
    """`run_cli("eval", "a=b")` runs the command in this process, giving .code, .out and .err."""
    from pit30m_retrieval.cli.main import main

    def run(*arguments):
        root, ours = logging.getLogger(), logging.getLogger("pit30m_retrieval")
        before = root.handlers[:], root.level, ours.level, warnings.showwarning
        capsys.readouterr()
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code or 0
            if isinstance(code, str):  # as the interpreter treats it
                print(code, file=sys.stderr)
                code = 1
        finally:
            root.handlers[:], root_level, our_level, warnings.showwarning = before
            root.setLevel(root_level)
            ours.setLevel(our_level)
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run
