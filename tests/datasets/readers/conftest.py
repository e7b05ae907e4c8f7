"""Small datasets are written in each native layout, from poses that the tests know."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datasets.recognition import reader_for
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.frames.storage.disk_cache import FOLDER_VARIABLE


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def root(tmp_path):
    """Deep enough that looking near a dataset finds nothing of another test."""
    folder = tmp_path / "home" / "downloads" / "Daten März"
    folder.mkdir(parents=True)
    return folder


@pytest.fixture
def read():
    return lambda reader, path, **settings: DataSource(
        reader=reader, path=str(path), **settings
    ).read()


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray) and path.suffix in (".png", ".jpg", ".tiff"):
        Image.fromarray(content).save(path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else bytes(content))


def lines(rows, separator=" ", header=None):
    spelt = [separator.join(map(str, row)) for row in rows]
    return "\n".join([header] * bool(header) + spelt) + "\n"


def pose(xyz=(0, 0, 0), yaw_deg=0):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("z", yaw_deg, degrees=True).as_matrix()
    matrix[:3, 3] = xyz
    return matrix


def cloud(place):
    """(N, 4) walls that are the same at each visit to a place."""
    rng = np.random.default_rng(place)
    starts, along = rng.uniform(-15, 15, (8, 1, 2)), rng.uniform(-8, 8, (8, 1, 2))
    xy = (starts + along * np.linspace(0, 1, 80)[:, None]).reshape(-1, 2)
    rest = np.column_stack([rng.uniform(0, 4, len(xy)), rng.uniform(0, 1, len(xy))])
    return np.hstack([xy, rest]).astype(np.float32)


def picture(place, size=(64, 48)):
    coarse = np.random.default_rng(place).integers(0, 256, (3, 4, 3), dtype=np.uint8)
    return np.array(Image.fromarray(coarse).resize(size, Image.Resampling.NEAREST))


@pytest.fixture
def make():
    return SimpleNamespace(save=save, lines=lines, pose=pose, cloud=cloud, picture=picture)


@pytest.fixture(scope="session")
def tiny_camera_model(tmp_path_factory):
    from pit30m_retrieval.models.checkpoint import save_checkpoint
    from pit30m_retrieval.models.encoder import new_encoder

    model = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 48]}
    path = tmp_path_factory.mktemp("model") / "camera.ckpt"
    save_checkpoint(path, new_encoder(model, seed=0))
    return f"checkpoint={path}"


@pytest.fixture
def errors_m(run_cli, tmp_path, request):
    """Run `eval`, and give each query's error. The folder must also be recognised."""

    def evaluate(reader, path, sensor, *settings):
        lidar = sensor == "lidar"
        model = "model=spectral" if lidar else request.getfixturevalue("tiny_camera_model")
        common = [model, f"data.path={path}", f"output_dir={tmp_path / 'out'}", "loader.workers=0"]
        assert reader_for(str(path)) == reader
        result = run_cli("eval", f"data={reader}", "protocol=map", *common, *settings)
        assert result.code == 0, result.err
        assert json.loads((tmp_path / "out" / "metrics.json").read_text())["counts"]["queries"]
        predictions = DataSource(path=str(tmp_path / "out" / "predictions.csv")).read()
        return predictions.numbers("error_m")[:, 0]

    return evaluate
