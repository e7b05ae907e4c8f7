import json

import numpy as np
import pytest

from pit30m_retrieval.evaluation.metrics import MetricSettings, measure_errors, summarise
from pit30m_retrieval.evaluation.printout import format_rows

SETTINGS = MetricSettings(thresholds_m=(0.25, 0.5, 1, 5), recall_at=(1, 2))
NONE = [np.nan, np.nan]
MAP = np.array([[0.0, 0], [10, 0], [20, 0]])
TRUTH = np.array([[0.25, 0], [10, 0.75], [17, 4], [50, 0], [0, 1]])
# Right; right at the second try; right at exactly 5 m; off the map; unanswered.
CANDIDATES = np.array([MAP[[0, 1]], MAP[[2, 1]], [MAP[2], NONE], MAP[[2, 1]], [NONE, NONE]])
GPS = TRUTH + np.array([[3, 4], [0, 1], [0, 2], [6, 8], NONE])
SECOND_ERROR_M = np.hypot(10, 0.75)


def summary(shift=0.0, rows=slice(None), gps=GPS):
    positions = (TRUTH[rows], CANDIDATES[rows, 0], CANDIDATES[rows], MAP, gps[rows])
    return summarise(measure_errors(*(xy + shift for xy in positions)), SETTINGS)


@pytest.mark.parametrize(
    ("subset", "row", "within_pct", "mean_m", "median_m", "unanswered"),
    [
        ("all", "method", [20, 20, 20, 40], (35.25 + SECOND_ERROR_M) / 4, SECOND_ERROR_M, 1),
        ("all", "ceiling", [20, 20, 60, 80], 37 / 5, 1, 0),
        ("all", "gps", [0, 0, 20, 60], 18 / 4, 5, 1),
        ("covered", "ceiling", [25, 25, 75, 100], 7 / 4, 0.875, 0),
        ("covered", "gps", [0, 0, 25, 75], 8 / 3, 3.5, 1),
    ],
)
def test_table_two_by_hand(subset, row, within_pct, mean_m, median_m, unanswered):
    found = summary()[subset][row]
    assert list(found["within_pct"]) == ["0.25", "0.5", "1", "5"]
    assert list(found["within_pct"].values()) == pytest.approx(within_pct)
    assert [found["mean_m"], found["median_m"]] == pytest.approx([mean_m, median_m])
    assert found["unanswered"] == unanswered


def test_recall_by_hand_over_all_queries_and_over_covered_ones():
    everyone, covered = summary()["all"], summary()["covered"]
    assert (everyone["queries"], everyone["method"]["recall_pct"]) == (5, {"1": 40, "2": 60})
    assert (covered["queries"], covered["method"]["recall_pct"]) == (4, {"1": 50, "2": 75})


def test_a_shift_by_millions_of_metres_changes_nothing():
    assert summary(np.array([585_000.125, 4_477_000.375])) == summary()


@pytest.mark.filterwarnings("error")
def test_no_covered_query_gives_no_figures_rather_than_zeros():
    covered = summary(rows=slice(3, 4))["covered"]
    assert covered["queries"] == 0 and np.isnan(covered["method"]["within_pct"]["5"])
    assert format_rows({"ours": covered["method"]}).splitlines()[1].split() == ["ours", *"------"]


def test_without_fixes_there_is_no_gps_row():
    assert "gps" not in json.dumps(summary(gps=GPS * np.nan))
