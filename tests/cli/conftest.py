import shutil

import pytest


@pytest.fixture(scope="session")
def quick(tiny_city):
    """The settings of a two-step run on the tiny city."""
    return [
        "experiment=smoke",
        "model.stages=1",
        "tuples.positive_radius_m=2",
        "tuples.negative_min_m=4",
        "trainer.max_steps=2",
        f"data.path={tiny_city}",
    ]


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    from pit30m_retrieval.models.checkpoint import save_checkpoint
    from pit30m_retrieval.models.encoder import new_encoder

    model = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 48]}
    path = tmp_path_factory.mktemp("checkpoint") / "best.ckpt"
    save_checkpoint(path, new_encoder(model, seed=0))
    return path


@pytest.fixture
def city_copy(tiny_city, tmp_path):
    """A folder that holds the tiny city, and may be changed."""
    return shutil.copytree(tiny_city.parent, tmp_path / "Fahrt März (1), [a]=b's")


@pytest.fixture(autouse=True)
def _work_elsewhere(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))


@pytest.fixture
def succeed(run_cli):
    def run(*arguments):
        result = run_cli(*arguments)
        assert result.code == 0, result.err
        return result.out

    return run
