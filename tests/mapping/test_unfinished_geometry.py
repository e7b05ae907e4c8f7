"""An export that stops while it builds geometry is finished by the same command."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from pit30m_retrieval import Database, Localizer
from pit30m_retrieval.localization.refinement import store
from pit30m_retrieval.localization.refinement.methods.lidar import LidarRefiner
from pit30m_retrieval.models.checkpoint import save_checkpoint
from pit30m_retrieval.models.encoder import new_encoder

ENCODER = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]}


@pytest.fixture
def export(tiny_city, tmp_path, monkeypatch, run_cli):
    """Four frames a table and two a part. Returns the exit code, and whose geometry was built."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(store, "_ROWS_PER_PART", 2)
    monkeypatch.setattr("pit30m_retrieval.distributed.sharing._LONGEST_STRETCH", 1)
    shutil.copytree(tiny_city.parent / "train_00", "train_00")
    header, *lines = tiny_city.read_text().splitlines(keepends=True)
    for name, rows in (("first", lines[:4]), ("second", lines[4:8])):
        Path(f"{name}.csv").write_text("".join([header, *rows]))
    np.save("own.npy", np.eye(4, dtype=np.float32))
    save_checkpoint(Path("best.ckpt"), new_encoder(ENCODER, 0))

    def export(typed, fatal_row=None):
        built = []

        def build(self, row):
            if row == fatal_row:
                raise KeyboardInterrupt
            built.append(row)
            return {"row": np.array(row)}

        monkeypatch.setattr(LidarRefiner, "build_geometry", build)
        return run_cli("export", "refine=lidar", "loader.workers=0", *typed.split()).code, built

    return export


@pytest.mark.parametrize("source", ["checkpoint=best.ckpt", "descriptors=own.npy"])
def test_the_same_command_builds_only_what_is_missing(export, source):
    for first, table in ((0, "first.csv"), (4, "second.csv append=true")):
        typed, rows = f"{source} output_dir=map data.path={table}", list(range(first, first + 4))
        assert export(typed, fatal_row=first) == (130, [])
        assert export(typed, fatal_row=first + 3) == (130, rows[:3])
        assert export(typed) == (0, rows[2:])
        assert export(typed) == (1, [])  # it is done, and would now replace or repeat frames
        database = Database.open("map")
        database.verify()
        assert len(database) == first + 4 and not Path("map/.database.parts").exists()


def test_other_frames_do_not_pass_for_the_stopped_export(export):
    export("checkpoint=best.ckpt output_dir=map data.path=first.csv", fatal_row=0)
    assert export("checkpoint=best.ckpt output_dir=map data.path=second.csv") == (1, [])


def test_an_unfinished_map_is_refined_from_its_recordings_with_a_warning(export, caplog):
    export("checkpoint=best.ckpt output_dir=map data.path=first.csv", fatal_row=0)
    assert Localizer.open("map").refiner.geometry.stored_rows == 0
    assert "geometry for 4 of its 4 frames" in caplog.text
    assert export("database=map") == (0, [0, 1, 2, 3])
    caplog.clear()
    assert Localizer.open("map").refiner.geometry.stored_rows == 4 and not caplog.text


def test_geometry_that_was_added_in_part_is_not_passed_over_in_silence(export, caplog):
    export("checkpoint=best.ckpt output_dir=map data.path=first.csv refine=none")
    export("database=map", fatal_row=3)
    assert Localizer.open("map").refiner is None
    assert "is unfinished, so answers are not refined" in caplog.text
