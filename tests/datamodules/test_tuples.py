import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pit30m_retrieval.datamodules.grid import grid_of_cells
from pit30m_retrieval.datamodules.sampler import TupleSampler
from pit30m_retrieval.datamodules.tuples import TupleRules, TupleSource
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import spill, table_cache
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table, write_table


def road(trips=2, length=20, **columns):
    """A frame every metre, in lanes 0.25 m apart."""
    trip, x = np.divmod(np.arange(trips * length), length)
    base = {"x": x + 585_000.0, "y": trip * 0.25 + 4_477_000, "trip": trip.astype(str)}
    return FrameTable(pa.table(base | columns))


def brute_force(columns, rules):
    xy = np.c_[columns["x"], columns["y"]]
    distance_m = np.linalg.norm(xy[:, None] - xy, axis=2)
    turn_deg = np.abs((columns["yaw_deg"][:, None] - columns["yaw_deg"] + 180) % 360 - 180)
    allowed = ~np.eye(len(xy), dtype=bool) & ~(turn_deg > (rules.max_heading_deg or 360))
    if rules.other_trip:
        allowed &= columns["trip"][:, None] != columns["trip"]
    if rules.same_column:
        allowed &= columns["submap_id"][:, None] == columns["submap_id"]
    negative = (distance_m >= rules.negative_min_m) & (distance_m <= (rules.negative_max_m or 1e9))
    positive = allowed & (distance_m <= rules.positive_radius_m)
    return positive, negative & allowed if rules.strict_negatives else negative


@given(
    seed=st.integers(0, 1000),
    origin_m=st.sampled_from([-4.0, 4_477_000.0]),
    rules=st.builds(
        TupleRules,
        positive_radius_m=st.sampled_from([1.0, 1.5]),
        negative_max_m=st.sampled_from([2.5, 4.0, None]),
        max_heading_deg=st.sampled_from([30.0, 100.0, None]),
        other_trip=st.booleans(),
        strict_negatives=st.booleans(),
        same_column=st.sampled_from(["auto", None]),
    ),
)
def test_anchors_and_partners_are_those_of_brute_force(seed, origin_m, rules):
    rng, count = np.random.default_rng(seed), 120
    # On a lattice, many pairs lie exactly on a limit.
    columns = {axis: rng.integers(16, size=count) / 2 + origin_m for axis in "xy"}
    columns["yaw_deg"] = np.where(rng.random(count) < 0.1, np.nan, rng.uniform(0, 720, count))
    columns |= {"trip": rng.choice(["a", "b"], count), "submap_id": rng.integers(2, size=count)}
    positive, negative = brute_force(columns, rules)
    many = rules.model_copy(update={"positives": count, "negatives": count})
    source = TupleSource(FrameTable(pa.table(columns)), many)
    assert source.anchors.tolist() == np.flatnonzero(positive.any(1) & negative.any(1)).tolist()
    for anchor, *partners in source.draw(source.anchors, rng).tolist():
        assert set(partners[:count]) == set(np.flatnonzero(positive[anchor]))
        assert set(partners[count:]) == set(np.flatnonzero(negative[anchor]))
    np.testing.assert_array_equal(source.negative.holds(*[np.arange(count)] * 2), negative)


def test_by_default_partners_come_from_another_trip():
    source = TupleSource(road(), TupleRules())
    anchor, positive, negative = source.draw(np.full(600, 10), np.random.default_rng(0)).T
    assert set(anchor) == {10} and set(positive) == {30}
    partners, counts = np.unique(negative, return_counts=True)
    assert partners.tolist() == [27, 28, 32, 33] and counts.min() > 50


@pytest.mark.parametrize("dropped", [[], ["trip"]])
def test_one_drive_trains_with_the_defaults(dropped):
    source = TupleSource(FrameTable(road(trips=1).columns.drop_columns(dropped)), TupleRules())
    anchor, positive, negative = source.draw(source.anchors, np.random.default_rng(0)).T
    assert len(anchor) == 20 and set(abs(positive - anchor)) == {1}
    assert set(abs(negative - anchor)) == {2, 3, 4}


@pytest.mark.parametrize(
    ("frames", "rules", "message"),
    [
        (road(), {"positive_radius_m": 0.1}, "positive_radius_m=0.1 leaves no frame with a pos"),
        (road(length=2), {}, "negative_min_m=2 with tuples.negative_max_m=4 leaves .* a negative"),
        (road(1, yaw_deg=np.arange(20) * 90.0), {}, "max_heading_deg=30.* a positive"),
        (road(1, 4, yaw_deg=[0.0, 0, 90, 90]), {}, "max_heading_deg=30.* a negative"),
        (road(1), {"other_trip": True}, "other_trip leaves"),
        (road(submap_id=np.arange(40)), {}, "same_column=submap_id leaves"),
        (road(), {"same_column": "floor"}, "no such column"),
        (road(1, 2, x=[1.0, None]), {}, "1 of 2 training frames have no position"),
    ],
)
def test_the_rule_that_leaves_no_tuples_is_named(frames, rules, message):
    with pytest.raises(UserError, match=message):
        TupleSource(frames, TupleRules(**rules))


def test_a_parked_vehicle_still_gets_its_rare_negative():
    source = TupleSource(road(1, 4200, x=np.r_[np.zeros(4199), 3.0]), TupleRules())
    assert len(source.anchors) > 4000
    assert set(source.draw(source.anchors[:200], np.random.default_rng(1))[:, 2]) == {4199}


def test_mined_negatives_come_first_and_the_extra_one_is_far_from_all():
    frames = road(length=200)
    source = TupleSource(frames, TupleRules(negatives=2), extra_negative=True)
    tuples = source.draw(np.array([10, 11] * 50), np.random.default_rng(0), np.c_[[213, -1] * 50])
    assert tuples.shape == (100, source.tuple_size) == (100, 5)
    assert set(tuples[::2, 2]) == {213} and set(tuples[1::2, 2]) == {208, 209, 213, 214}
    assert np.linalg.norm(frames.xy[tuples[:, :4]] - frames.xy[tuples[:, 4:]], axis=2).min() >= 2


@pytest.mark.parametrize("rules", [{"positive_radius_m": 3}, {"negative_max_m": 2}])
def test_overlapping_distances_are_refused(rules):
    with pytest.raises(UserError, match="negative_min_m"):
        TupleRules.parse(rules, "tuples")


def fleet(**rules):
    """Ten trips along 2 km of road, with a frame every metre."""
    rng = np.random.default_rng(0)
    x = np.tile(np.arange(2000.0), 10) + rng.uniform(0, 1, 20_000)
    trips = np.repeat([*"abcdefghij"], 2000)
    return TupleSource(
        FrameTable(pa.table({"x": x, "y": 0 * x, "trip": trips})), TupleRules(**rules)
    )


def test_a_batch_under_the_papers_rules_has_negatives_for_every_frame():
    source = fleet(negatives=0)
    for request in TupleSampler(source, 0, range(20)):
        x = source.places.xy[request.rows, 0]
        is_positive, is_negative = source.pairs(request.rows, source.places.xy[request.rows])
        apart_m = np.abs(x[:, None] - x)
        assert is_negative[apart_m > 4].all() and not is_negative[apart_m < 2].any()
        assert is_positive.any(axis=1).all() and is_negative.any(axis=1).all()


def test_far_negatives_are_mixed_with_those_of_the_ring():
    source = fleet(negatives=4, far_share=0.25)
    x = source.places.xy[source.draw(source.anchors[::10], np.random.default_rng(0)), 0]
    apart_m = np.abs(x[:, 2:] - x[:, :1])
    assert apart_m.min() >= 2 and (apart_m > 4).mean() == pytest.approx(0.25, abs=0.02)


def test_tuples_of_one_place_are_each_others_near_negatives():
    source = fleet(negatives=0, per_place=4)
    batches = [request.rows for request in TupleSampler(source, 0, range(5))]
    x = source.places.xy[np.stack(batches)[:, ::2].reshape(-1, 4), 0]
    assert ((np.abs(x[:, 1:] - x[:, :1]) >= 2) & (np.abs(x[:, 1:] - x[:, :1]) <= 4)).all()
    assert next(iter(TupleSampler(source, 0, range(3, 5)))).rows.tolist() == batches[3].tolist()


def test_a_mapped_table_gives_the_same_tuples_under_each_of_several_rules(tmp_path, monkeypatch):
    def batches(frames):
        for rules in (
            TupleRules(),
            TupleRules(same_column=None),
            TupleRules(same_column="half"),
            TupleRules(negative_max_m=None),
            TupleRules(negative_max_m=None, same_column="half"),
            TupleRules(positive_radius_m=0.3, other_trip=False, negative_min_m=3),
        ):
            source = TupleSource(frames, rules)
            yield source.anchors.tolist()
            yield [request.rows.tolist() for request in TupleSampler(source, 0, range(5))]

    areas = {"submap_id": np.arange(60) % 20 // 9, "half": np.arange(60) % 20 // 10}
    write_table(frames := road(trips=3, **areas), path := tmp_path / "frames.parquet")
    expected = [*batches(frames)]
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE", str(tmp_path))
    monkeypatch.setattr(table_cache, "LARGE_ROWS", 3)
    monkeypatch.setattr(spill, "PIECE_ROWS", 7)
    assert [*batches(read_table(path))] == expected
    monkeypatch.delattr(TupleSource, "_have_partners")  # a second start searches nothing
    assert [*batches(read_table(path))] == expected


@given(st.integers(0, 1000), st.floats(0.5, 9))
def test_the_grid_finds_all_frames_within_a_cell(seed, width_m):
    xy = np.random.default_rng(seed).uniform(-10, 10, (80, 2))
    grid = grid_of_cells(xy, width_m, lambda _, make: make())
    for row, place in enumerate(xy):
        near = np.flatnonzero(np.linalg.norm(xy - place, axis=1) <= width_m)
        around = grid.around(row).tolist()
        assert set(near) <= set(around) and len(set(around)) == len(around)
