"""FAISS, numba and torch in one process, which is forked after searches have run."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, sys
import numpy as np
from pit30m_retrieval.database.database import Database

values = np.random.default_rng(0).normal(size=(500, 16))
database = Database.from_arrays(sys.argv[1], values, values[:, :2])
assert not {"faiss", "torch"} & set(sys.modules)

def search():
    for near in (None, values[:, :2]):
        assert database.search(values, near=near).indices[:, 0].tolist() == list(range(500))

def multiply():
    import torch
    assert (torch.ones(200, 200) @ torch.ones(200, 200)).min() == 200

for step in sys.argv[2:]:
    globals()[step]()
worker = multiprocessing.get_context("fork").Process(target=search, daemon=True)
worker.start()
worker.join(120)
assert worker.exitcode == 0
"""


@pytest.mark.parametrize("steps", [("multiply", "search"), ("search", "multiply")])
@pytest.mark.slow
def test_either_import_order_survives_a_fork(tmp_path, steps):
    environment = {**os.environ, "OMP_NUM_THREADS": "2"}
    environment.pop("KMP_DUPLICATE_LIB_OK", None)
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path, *steps], env=environment, check=True)
