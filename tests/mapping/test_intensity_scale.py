"""A map and its queries share one intensity scale, and a first release's map keeps its own rule."""

import numpy as np
import pytest

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.datasets.source import DataSource
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.mapping import export
from pit30m_retrieval.models.encoder import new_encoder

LOADER = LoaderSettings(workers=0)


def write_drive(folder, brightest, start_m=0):
    """Walls of intensity 51 with one sign each."""
    folder.mkdir()
    for at, sign in enumerate(brightest):
        points = np.random.default_rng(at).uniform(-20, 20, (600, 4)) * [1, 1, 0.1, 0] + [
            0,
            0,
            0,
            51,
        ]
        points[-1, 3] = sign
        np.save(folder / f"{at}.npy", points)
    rows = [f"{at}.npy,{start_m + 30 * at},0" for at in range(len(brightest))]
    (folder / "frames.csv").write_text("\n".join(["lidar,x,y", *rows]))
    return str(folder / "frames.csv")


@pytest.mark.parametrize(("first_release", "wall"), [(False, 51 / 255), (True, 51 / 65535)])
def test_queries_and_new_frames_follow_the_map(tmp_path, monkeypatch, first_release, wall):
    encoder, path = new_encoder({"encoder": "spectral"}, seed=0), tmp_path / "map"
    frames = read_table(write_drive(tmp_path / "a", [200, 250, 300]))
    with monkeypatch.context() as patch:
        if first_release:
            patch.setattr(export, "with_recording_scales", lambda frames: frames)
        export.export_map(encoder, frames, path, LOADER)
    later = DataSource(path=write_drive(tmp_path / "b", [900, 900], start_m=500)).read()

    localizer, seen = Localizer.open(path), []
    preprocess = type(localizer.encoder.preprocess).__call__
    monkeypatch.setattr(
        type(localizer.encoder.preprocess),
        "__call__",
        lambda self, points: seen.append(points[0, 3]) or preprocess(self, points),
    )
    localizer.localize_frames(later, LOADER)
    localizer.localize(points=np.load(tmp_path / "b" / "0.npy"))
    export.export_map(encoder, later, path, LOADER, append=True)
    assert seen == pytest.approx([wall] * 5)
    assert load_reading(Database.open(path).frames.row(2), "lidar")[0, 3] == pytest.approx(wall)


def test_a_table_takes_the_scale_and_the_layout_as_settings(tmp_path):
    np.array([7, 1, 2, 3, 100], "f4").tofile(tmp_path / "a.bin")
    (tmp_path / "frames.csv").write_text("lidar,intensity_max\na.bin,\na.bin,200\n")
    settings = {"intensity_max": 400, "lidar_format": "_ x y z intensity"}
    table = DataSource(path=tmp_path / "frames.csv", **settings).read()
    points = [load_reading(table.row(row), "lidar").tolist() for row in range(2)]
    assert points == [[[1, 2, 3, 0.25]], [[1, 2, 3, 0.5]]]
