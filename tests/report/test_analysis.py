import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.report.analysis.failures import outcomes, rows_by_interest, worst_failures
from pit30m_retrieval.report.analysis.findings import analyse
from pit30m_retrieval.report.analysis.results import results_table
from pit30m_retrieval.report.analysis.summary import headlines, run_facts
from pit30m_retrieval.report.page.rendering import render_page
from tests.report.evaluations import benchmark_of, make_evaluation

INF, NAN = np.inf, np.nan


def figures(block):
    return {row.label: [cell.value for cell in row.cells] for row in block.rows}


def bins(breakdown):
    return [
        (b.label, b.count, b.scores[0].failed_pct, b.scores[0].median_m) for b in breakdown.bins
    ]


def test_the_table_by_hand():
    evaluation = make_evaluation(
        [0.5, 1, 4.5, INF, 30, NAN],
        nearest_m=[0.5, 0.5, 2, 1, 11, 0],
        gps_m=[3, 3, 6, NAN, 8, 0],
        thresholds_m=(1, 5),
    )
    covered, everything = results_table([benchmark_of(evaluation)]).blocks
    assert (covered.title, everything.title) == ("4 covered queries", "All 5 queries")
    assert figures(covered) == {
        "net": [50, 75, 2, 2.75],
        "GPS alone": [0, 50, 4, 4.5],
        "Ceiling (nearest map frame)": [75, 100, 1, 0.75],
    }
    assert figures(everything)["net"] == [40, 60, 9, 4.5]


def test_a_comparison_has_an_oracle_a_leader_and_a_paired_interval():
    first = make_evaluation([0.5, 1, 1, 9, 9, 9], model="a", thresholds_m=(2,))
    second = make_evaluation([1, 1, 1, 1, 1, 1.5], model="b", thresholds_m=(1,))
    benchmark = benchmark_of(first, second)
    (block,) = results_table([benchmark]).blocks
    assert figures(block)["a"] == pytest.approx([50, 50, 29.5 / 6, 5])
    assert figures(block)["Oracle (best run for each query)"][:2] == pytest.approx([500 / 6, 100])
    assert [block.is_best(row, 2) for row in block.rows] == [False, True, False, False]
    assert (
        headlines(benchmark, True)[1].detail
        == "+50.0 points against the first (+16.7\u00a0to\u00a0+83.3)"
    )


def test_a_fusion_shows_its_sensors_alone():
    evaluation = make_evaluation([1, 1], thresholds_m=(1,))
    row = {"within_pct": {"1": 50.0}, "mean_m": 3.0, "median_m": None}
    evaluation.metrics["all"] |= {"alone": {"camera": row}, "oracle": row}
    shown = figures(results_table([benchmark_of(evaluation)]).blocks[0])
    assert shown["camera alone"] == shown["Oracle (best sensor)"] == [50, 3, None]


def test_rows_that_other_runs_show_are_left_out():
    errors_m = {"camera": [1, 9], "lidar": [8, 2], "both": [1, 2]}
    camera, lidar, both = (make_evaluation(m, model=name) for name, m in errors_m.items())
    alone = {"net": camera.metrics["all"]["method"], "bev": lidar.metrics["all"]["method"]}
    both.metrics["all"] |= {"alone": alone, "oracle": both.metrics["all"]["method"]}

    def labels(*runs):
        return list(figures(results_table([benchmark_of(*runs)]).blocks[0]))[:-1]

    assert labels(both, camera, lidar) == ["both", "camera", "lidar"]
    assert labels(camera, both) == ["camera", "both", "bev alone", "Oracle (best sensor)"]


def test_the_page_folds_the_settings_and_has_no_level_chart():
    def page(*error_m, **more):
        benchmark = benchmark_of(make_evaluation(error_m, **more))
        return render_page([analyse(benchmark)], results_table([benchmark]))

    right = page(0.5, 1, 2, NAN)
    assert re.findall('data-chart="(.*?)"', right) == ["distance-all"]
    before, _, folded = right.partition("<details>")
    assert "1 queries have no true position" in before and "<dt>Search" in folded
    mixed = page(0.1, 1, 9, candidates_m=[[1, 1], [1, 1], [9, 1]])
    assert len(re.findall("data-chart=", mixed)) == 4


def test_columns_that_group_the_queries_alike_share_a_table():
    columns = {"sky": ["sun", "sun", "fog"], "lane": ["a", "b", "b"], "day": ["x", "x", "y"]}
    groups = analyse(benchmark_of(make_evaluation([1, 3, 9], columns=columns))).breakdowns_alike()
    assert [[one.name for one in group] for group in groups] == [["sky", "day"], ["lane"]]


def test_a_refined_run_is_described_with_its_settings_and_poses():
    evaluation = make_evaluation([1, 1], search="gps")
    evaluation.metrics["run"] |= {"refine": {"method": "lidar", "candidates": 5}, "seed": 3}
    poses = {"median_m": 0.2, "median_deg": 1.5, "within_pct": {"fine": {"0.25 m, 2 deg": 50}}}
    evaluation.metrics["all"]["pose"] = poses
    assert run_facts(benchmark_of(evaluation).methods[0], "all") == {
        "Model": "net (camera)",
        "Data": "frames.csv",
        "Size": "2 queries, 2 map frames",
        "Search": "within 20 m of the GPS fix",
        "Refinement": "lidar (candidates=5)",
        "Median pose error": "0.20 m, 1.50°",
        "Pose (fine)": "50.0% within 0.25 m, 2 deg",
        "Seed": "3",
    }


def test_the_curves_by_hand():
    candidates_m = [[1, 9, 9], [9, 2, 9], [9, 9, 3], [INF, INF, INF]]
    evaluation = make_evaluation([1, 9, 9, INF], gps_m=[4, 6, 6, 6], candidates_m=candidates_m)
    distance, recall, *_ = analyse(benchmark_of(evaluation)).accuracy_charts
    at = {s.label: np.interp([0.5, 1, 5, 25], s.x, s.y).tolist() for s in distance.series}
    assert at == {"net": [0, 25, 25, 75], "GPS alone": [0, 0, 25, 100], "Ceiling": [100] * 4}
    shares = {series.label: series.y.tolist() for series in recall.series}
    assert shares == {"net": [25, 50, 75], "GPS alone": [25, 25], "Ceiling": [100, 100]}


def test_the_reliability_diagram_by_hand_and_results_saved_without_it():
    evaluation = make_evaluation([0.25] * 5 + [9] * 6 + [1])  # confidences 0.8, 0.1 and 0.5

    def charts():
        return {chart.name: chart for chart in analyse(benchmark_of(evaluation)).accuracy_charts}

    drawn = charts()["reliability"].series[0]
    assert [*drawn.x, *drawn.y] == pytest.approx([10, 80, 0, 100])
    for key in ("reliability", "calibration_error_pct", "right_accepted_pct"):
        del evaluation.metrics["confidence"][key]
    assert "confidence" in charts() and "reliability" not in charts()


def test_each_query_has_the_first_outcome_that_fits():
    error_m = [2, 40, INF, INF, 4, 4, 9, 9, NAN]
    evaluation = make_evaluation(
        error_m,
        nearest_m=[1, 6, 1, 1, 3, 1, 1, 1, 1],
        gps_m=[30, 30, 30, 1, 1, 1, 1, 1, 1],
        candidates_m=np.column_stack([error_m, [9, 9, INF, INF, 9, 9, 1, 9, NAN]]),
        search="gps",
    )
    benchmark = benchmark_of(evaluation)
    found = {
        one.label: np.flatnonzero(one.rows).tolist() for one in outcomes(benchmark, benchmark.first)
    }
    assert found == {
        "Localized": [0],
        "Off the map": [1],
        "Bad GPS fix": [2],
        "No answer": [3],
        "Sparse map": [4],
        "Near miss": [5],
        "Outranked": [6],
        "Not retrieved": [7],
    }


def test_the_gallery_holds_the_worst_covered_query_of_each_stretch():
    evaluation = make_evaluation(
        [50, 60, 1, 9, INF, 1, 99, 1], nearest_m=[1, 1, 1, 1, 1, 1, 8, 1], spacing_m=13
    )
    benchmark = benchmark_of(evaluation)
    assert worst_failures(benchmark, benchmark.first).tolist() == [1, 3, 4]
    rows = rows_by_interest(benchmark, benchmark.first).tolist()
    assert rows[:3] == [1, 3, 4] and rows[-1] == 6 and sorted(rows) == list(range(8))


def test_a_wide_match_radius_widens_what_counts_as_failure():
    assert benchmark_of(make_evaluation([1])).failure_m == 2
    assert benchmark_of(make_evaluation([1], match_radius_m=25)).failure_m == 25
    assert benchmark_of(make_evaluation([1], match_radius_m=25), failure_m=3).failure_m == 3


def test_errors_by_category_and_by_gps_error():
    columns = {"weather": ["sun", "sun", "rain", "rain", "rain", None], "city": ["Graz"] * 6}
    evaluation = make_evaluation(
        [1, 2, 1, 3, INF, 7], gps_m=[0.5, 2, 4, 60, NAN, 2], columns=columns
    )
    found = analyse(benchmark_of(evaluation))
    weather, gps = found.breakdowns
    assert bins(weather) == [("sun", 2, 0, 1.5), ("rain", 3, 200 / 3, 3), ("(no value)", 1, 100, 7)]
    assert bins(gps)[:3] == [
        ("below 1", 1, 0, 1),
        ("2 to 5", 3, 100 / 3, 2),
        ("50 or more", 1, 100, 3),
    ]
    assert found.unused_columns == ["city"]


def test_numbers_fall_in_round_bins_and_dry_days_in_their_own():
    rain = [0.0] * 10 + [0.1, 0.15, 0.2, 0.3, 0.3, 0.35, 0.4, 0.5, 0.6, 0.7]
    (found,) = analyse(benchmark_of(make_evaluation([1] * 20, columns={"rain": rain}))).breakdowns
    assert [(one.label, one.count) for one in found.bins][:4] == [
        ("0", 10),
        ("0.1 to 0.2", 2),
        ("0.2 to 0.3", 1),
        ("0.3 to 0.4", 3),
    ]


def test_rare_categories_are_pooled_and_ids_left_out():
    columns = {"street": [f"s{n % 20}" for n in range(60)], "id": [f"i{n}" for n in range(60)]}
    found = analyse(benchmark_of(make_evaluation([1] * 60, columns=columns)))
    assert bins(found.breakdowns[0])[-1] == ("(9 others)", 27, 0, 1)
    assert found.unused_columns == ["id"]


@given(
    st.lists(st.none() | st.floats(), min_size=12, max_size=40)
    | st.lists(st.integers(0, 30).map(lambda n: 1e9 + n * 2.0**-23), min_size=20, max_size=40)
)
def test_every_query_is_in_one_bin_whatever_the_numbers(values):
    evaluation = make_evaluation(np.arange(len(values)), columns={"v": np.array(values, float)})
    for breakdown in analyse(benchmark_of(evaluation)).breakdowns:
        assert sum(one.count for one in breakdown.bins) == len(values)


def test_the_correlation_by_hand():
    # Without the fifth query, failing is 0 0 1 1 (2 m is no failure). Against 1 2 3 4 that is
    # 2 / sqrt(1 * 5); against the GPS errors, 0; against 4 - 2 0, on three rows, -sqrt(3) / 2.
    columns = {"occlusion": [1.0, 2, 3, 4, 0], "light": [4, None, 2, 0, 9], "fixed": [1.0] * 5}
    evaluation = make_evaluation([1, 2, 2.1, INF, 50], gps_m=[1, 20, 20, 1, 20.5], columns=columns)
    correlation = analyse(benchmark_of(evaluation)).correlation
    assert correlation.names == ["net fails", "occlusion", "light", "GPS error (m)"]
    assert correlation.matrix[0] == pytest.approx([1, 2 / 5**0.5, -(3**0.5) / 2, 0])
    assert (correlation.queries, correlation.left_out) == (4, 1)


def test_the_radius_sweep_is_drawn_in_order():
    evaluation = make_evaluation([1, 3], gps_m=[2, 4])
    evaluation.metrics["gps_radius_sweep"] = [
        {"radius_m": radius_m, "within_pct": {"5": share}}
        for radius_m, share in ((20, 90), (2, 10))
    ]
    (series,) = analyse(benchmark_of(evaluation)).gps_charts[1].series
    assert (series.x.tolist(), series.y.tolist()) == ([2, 20], [10, 90])
