import numpy as np
import pyarrow as pa
import pytest

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.drives import Answers
from pit30m_retrieval.localization.map.map_scale import MapScale, scale_of
from pit30m_retrieval.localization.predictions import prediction_columns
from pit30m_retrieval.localization.resemblance import Profile, Resemblance, confidence
from tests.localization.roads import ORIGIN, ask, looks, map_of, seen, winding

LOOKS, XY = looks(300), winding(300, 2.0)
QUERIES = np.vstack([seen(LOOKS[10:290:7], 0.5), looks(40, seed=5)])  # 40 on the map, 40 off it


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return ask(map_of(tmp_path_factory.mktemp("map"), LOOKS, XY), QUERIES)


def test_the_features_by_hand():
    background = np.linspace(0.5, 1.5, 101)[None]  # median 1, and 0.66 at one sigma below
    found = Resemblance(
        query=Profile(np.array([[0.2, 0.36, 0.37, np.inf]]), background),
        best=Profile(np.array([[0, 0.8, 0.6, np.inf]]), 2 * background),
        positions=np.array([[[0.0, 0], [4, 0], [50, 0], [np.nan] * 2]]),
        scale=MapScale(2.0, np.full((101, 2), 900.0), np.zeros((101, 1))),
        place_m=5.0,
        radius_m=np.array([20.0]),
    )
    near, far = np.exp(-1), np.exp(-5 * 0.17 / 0.8)
    rise = 1.085 - 0.2**2  # the background's mean square is 1.085
    assert {name: value.item() for name, value in found.features().items()} == pytest.approx(
        {
            "lead": np.arcsinh(1),
            "ratio": 0.2 / 0.37,
            "agreement": (1 + near) / (1 + near + far),
            "sharpness": (0.36**2 + 0.37**2 - 2 * 0.2**2 + rise) / (1 + 4.34) / (rise / 4.34),
            "fidelity": rise / 4.34,
            "aliasing": np.log((2 - 0.6) / 0.68 + 0.3),
            "reach": np.log(4),
        }
    )
    np.testing.assert_allclose(found.covariance_xy()[0], np.diag([1 + 16 * near / (1 + near), 1]))


@pytest.mark.parametrize(("reach", "expected"), [(3.0, 0.76), (0.0, 1)])
def test_no_lead_makes_a_blunt_match_sure_unless_the_fix_bounds_its_error(reach, expected):
    blunt = {
        "lead": 9,
        "ratio": 0.6,
        "agreement": 1,
        "sharpness": 0.5,
        "fidelity": 0.3,
        "aliasing": 0,
    }
    assert confidence(blunt | {"reach": reach}) == pytest.approx(expected, abs=1e-3)


def test_a_map_frame_itself_is_accepted_where_all_places_are_much_alike(tmp_path):
    descriptors = np.random.default_rng(0).standard_normal((300, 6))
    assert ask(map_of(tmp_path / "map", descriptors, XY), descriptors[::10]).accepted.all()


def test_a_query_beside_the_road_is_not_accepted_for_its_nearest_frame(tmp_path):
    # A field of looks whose finest detail is gone 8 m away, while the coarse part lasts.
    rng = np.random.default_rng(0)
    waves = rng.standard_normal((2, 2000)) / np.repeat([2.0, 12.0], 1000)
    phases = rng.uniform(0, 2 * np.pi, 2000)
    road = np.column_stack([np.arange(800.0), np.zeros(800)])
    localizer = map_of(tmp_path / "map", np.cos(road @ waves + phases), ORIGIN + road)
    on, beside = (
        ask(localizer, np.cos((road[50:750:10] + np.array([0.4, aside_m])) @ waves + phases))
        for aside_m in (0.5, 8)
    )
    assert np.abs(beside.xy - ORIGIN - road[50:750:10]).max() < 4  # it is found all the same
    assert on.accepted.all() and not beside.accepted.any()


def test_queries_on_the_map_are_sure_and_those_off_it_are_not(plain):
    assert np.median(plain.confidence[:40]) > 0.85
    assert np.median(plain.confidence[40:]) < 0.3 and not plain.accepted[40:].any()


@pytest.mark.parametrize("change", ["spacing", "length", "shuffled", "stray", "one candidate"])
def test_what_changes_no_evidence_changes_no_confidence(plain, tmp_path, change):
    descriptors, xy, queries, search, slack = LOOKS, XY.copy(), QUERIES, {}, 1e-3
    if change == "spacing":
        xy = ORIGIN + 100 * (XY - ORIGIN)
    elif change == "length":
        descriptors, queries = 40 * LOOKS + 7, 40 * QUERIES + 7
    elif change == "shuffled":
        order = np.random.default_rng(0).permutation(300)
        descriptors, xy, slack = LOOKS[order], XY[order], 0.2
    elif change == "stray":
        xy[150] = 0
    else:
        search = {"candidates": 1}
    found = ask(map_of(tmp_path / "map", descriptors, xy, **search), queries)
    assert np.percentile(np.abs(found.confidence - plain.confidence), 90) < slack


@pytest.mark.parametrize(("spacing_m", "place_m"), [(0.02, 5), (2.4, 6), (200, 500)])
def test_a_place_follows_from_the_spacing(tmp_path, spacing_m, place_m):
    xy = np.repeat(winding(100, spacing_m), 3, axis=0)  # three cameras at each position
    assert scale_of(map_of(tmp_path / "map", LOOKS, xy).database).place_m == pytest.approx(place_m)


def test_a_lone_gps_candidate_is_judged_by_the_rest_of_the_map(tmp_path):
    xy = winding(300, 30.0)
    localizer = map_of(tmp_path / "map", LOOKS, xy, mode="gps", radius_m=20, rival_beyond_m=10)
    found = ask(localizer, np.array([LOOKS[50], LOOKS[200]]), xy[[50, 50]])
    assert (found.candidates[:, :2] == [50, -1]).all()
    assert found.accepted.tolist() == [True, False]


@pytest.mark.parametrize("count", [1, 2, 40])
def test_a_map_of_like_frames_gives_a_finite_confidence(tmp_path, count):
    localizer = map_of(tmp_path / "map", np.ones((count, 4)), winding(count, 20.0))
    found = ask(localizer, np.array([[1.0, 1, 1, 1], [0, 1, 0, 0]]))
    assert np.isfinite(found.confidence).all() and np.isfinite(found.covariance).all()
    assert count < 40 or not found.accepted.any()


def test_the_ellipse_lies_along_the_road(tmp_path):
    xy = ORIGIN + np.arange(300)[:, None] * [1.0, 1.0]
    localizer = map_of(tmp_path / "map", LOOKS, xy)
    found = ask(localizer, QUERIES[:1])
    queries = FrameTable(pa.table({"x": [0.0]}))
    (row,) = prediction_columns(Answers([localizer], found), queries).to_pylist()
    sigmas_m = np.sqrt(np.linalg.eigvalsh(found.one(0, "lidar").covariance[:2, :2]))
    assert [row["sigma_minor_m"], row["sigma_major_m"]] == pytest.approx(sigmas_m)
    assert row["major_axis_deg"] == pytest.approx(45)
