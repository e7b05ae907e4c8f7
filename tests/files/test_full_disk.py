"""A limit on the size of files stands in for a full disk: writes fail in the same places."""

import errno
import resource
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from pit30m_retrieval.files import write_aside
from pit30m_retrieval.training.run.run_folder import claim_folder

VALUES = np.random.default_rng(0).random(50_000)


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    "save",
    [
        lambda file: torch.save(torch.from_numpy(VALUES), file),
        lambda file: np.save(file, VALUES),
        lambda file: pq.write_table(pa.table({"x": VALUES}), file.name),
        lambda file: file.write(VALUES.tobytes()),
    ],
)
def test_the_file_is_named_and_its_old_content_stays(tmp_path, save):
    (path := tmp_path / "result").write_text("old")
    with (
        pytest.raises(OSError) as raised,
        room_for(10_000),
        write_aside(path) as aside,
        aside.open("wb") as file,
    ):
        save(file)
    assert raised.value.filename == str(path)
    assert raised.value.errno in (errno.EFBIG, errno.ENOSPC)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_training_names_its_folder_for_files_that_lightning_writes(tmp_path):
    with pytest.raises(OSError) as raised, claim_folder(tmp_path), room_for(10):
        (tmp_path / "metrics.csv").write_text("loss\n" * 10)
    assert raised.value.filename == str(tmp_path)


def test_another_error_stays_what_it_is(tmp_path):
    with pytest.raises(RuntimeError, match="a bug"), write_aside(tmp_path / "result"):
        raise RuntimeError("a bug")
