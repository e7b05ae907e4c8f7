import pytest


@pytest.fixture(scope="session")
def small():
    """The keywords of a short run on the tiny city."""
    return {
        "experiment": "smoke",
        "model.stages": 1,
        "model.image_size": [32, 32],
        "tuples": {"positive_radius_m": 2, "negative_min_m": 4},
        "validation.max_map_frames": 30,
        "trainer.log_every_steps": 1,
    }


@pytest.fixture(autouse=True)
def _work_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # restores sys.path afterwards
