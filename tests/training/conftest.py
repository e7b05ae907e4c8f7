import csv

import pytest

from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.training.settings import TrainingSettings

TINY_RUN = {
    "model": {
        "encoder": "image_cnn",
        "backbone": "resnet10",
        "stages": 1,
        "image_size": [32, 48],
    },
    "tuples": {"negative_max_m": None, "negative_min_m": 4, "per_batch": 4},
    "trainer": {"accelerator": "cpu", "max_steps": 4, "log_every_steps": 1},
    "loader": {"workers": 0},
}


@pytest.fixture(scope="session")
def city(tiny_city):
    return read_table(tiny_city)


@pytest.fixture(scope="session")
def tiny_run():
    """`tiny_run(trainer={"max_steps": 2})` gives the settings of a run that takes a moment."""

    def settings(**groups):
        merged = {name: TINY_RUN.get(name, {}) | group for name, group in groups.items()}
        return TrainingSettings.parse(TINY_RUN | merged)

    return settings


@pytest.fixture(scope="session")
def logged():
    """`logged(folder, name)` maps each step to that figure in the run's CSV logs."""

    def read(folder, name):
        logs = sorted(folder.glob("logs/*/metrics.csv"))
        rows = [row for log in logs for row in csv.DictReader(log.read_text().splitlines())]
        return {int(row["step"]): float(row[name]) for row in rows if row.get(name)}

    return read
