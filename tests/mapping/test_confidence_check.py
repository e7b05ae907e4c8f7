"""The tallies, with a stand-in localizer whose answers are known from the positions alone."""

from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.mapping.confidence_check import check_confidence, with_confidence_check
from pit30m_retrieval.mapping.map_check import read_map_check

FRAMES, SPACING_M = 30, 4.0


class InTurn:
    """It is given each frame in turn, and answers with the nearest that the search offers."""

    sensor = "image"

    def __init__(self, database, accept_within_m):
        self.database, self.accept_within_m, self.asked = database, accept_within_m, 0

    def localize(self, image):
        hits = self.database.search([SPACING_M * self.asked], k=1)
        assert hits.indices[0, 0] != self.asked
        self.asked += 1
        accepted = hits.distances[0, 0] <= self.accept_within_m
        xy = self.database.xy[hits.indices[0, 0]]
        return SimpleNamespace(xy=xy, accepted=accepted, confidence=float(accepted))


@pytest.fixture
def database(tmp_path):
    Image.new("RGB", (16, 16), "grey").save(tmp_path / "a.png")
    x = SPACING_M * np.arange(FRAMES)
    frames = make_table({"image": ["a.png"] * FRAMES, "x_m": x, "y_m": 0 * x}, "a line", tmp_path)
    with DatabaseWriter(tmp_path / "map", frames, encoder=None) as writer:
        writer.add(x[:, None])
        return writer.finish()


def test_a_localizer_that_knows_when_it_is_lost_holds(database):
    check = check_confidence(InTurn(database, accept_within_m=5))
    assert (check.views, check.off_map, check.right, check.accepted) == (30, 10, 20, 20)
    assert check.holds and check.wrongly_accepted == check.calibration_error == 0


def test_one_that_accepts_everything_is_warned_of(database, caplog):
    record = read_map_check(with_confidence_check(InTurn(database, accept_within_m=np.inf)))
    assert record["passed"] is None and record["confidence"]["holds"] is False
    assert record["confidence"]["calibration_error"] == pytest.approx(1 / 3)
    assert "10 of 30 accepted answers" in caplog.text
