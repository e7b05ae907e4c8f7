"""The logic of merging, on a made-up street and a refiner whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from pit30m_retrieval.datamodules.encoding import EncodedBatch
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.submaps.truth import TruthSettings, find_truth
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.frames.table_io import make_table, read_table
from pit30m_retrieval.frames.trajectories import Trajectory, read_trajectory
from pit30m_retrieval.geometry.poses import (
    R_LIDAR_CAMERA,
    invert_pose,
    make_pose,
    quaternions_from_rotations,
    rotation_from_yaw,
)
from pit30m_retrieval.localization.evidence.hypotheses import Verdict
from pit30m_retrieval.localization.merging import verification
from pit30m_retrieval.localization.merging.joining import join_submaps
from pit30m_retrieval.localization.merging.links import Link, Merge, MergeSettings
from pit30m_retrieval.localization.merging.maps import descriptor_distances, store_submaps
from pit30m_retrieval.localization.merging.output import write_joined
from pit30m_retrieval.localization.merging.run import require_orientations, split_into_submaps
from pit30m_retrieval.localization.refinement.refiner import Reading


def on_street(along_m):
    return make_pose(rotation_from_yaw(0.0 * along_m), np.outer(along_m, [1, 0, 0]))


def table_of(poses, submaps, sensor="lidar", **more):
    columns = {sensor: [f"{row}.png" for row in range(len(poses))], "submap": submaps, **more}
    columns |= zip("xyz", poses[:, :3, 3].T, strict=True)
    columns |= zip(QUATERNION, quaternions_from_rotations(poses[:, :3, :3]).T, strict=True)
    return make_table(columns, "the street")


def broken_street(*stretches, looks=None):
    """A frame a metre. Each looks like the place `looks`, by default its own."""
    rng = np.random.default_rng(0)
    along_m = np.concatenate([np.arange(*stretch, dtype=float) for stretch in stretches])
    submaps = np.repeat(np.arange(len(stretches)), [end - start for start, end in stretches])
    turns = Rotation.from_rotvec(rng.normal(size=(len(stretches), 3)) * [0.05, 0.05, 2])
    origins = make_pose(turns.as_matrix(), rng.uniform(-1e4, 1e4, (len(stretches), 3)))
    poses = origins[submaps] @ on_street(along_m)
    table = table_of(poses, submaps, looks=looks(along_m) if looks else along_m)
    return split_into_submaps(table), on_street(along_m)


class StreetRefiner:
    """Registers a frame, by how it looks, to a candidate that looks to be within 6 m."""

    sensor = "lidar"

    def __init__(self, spec, database):
        self.database = database

    def refine(self, reading, retrieved):
        ahead_m = reading.values - self.database.frames_at(retrieved.rows).numbers("looks")[:, 0]
        poses, fits = retrieved.T_world_sensor @ on_street(ahead_m), np.abs(ahead_m) <= 6
        return Verdict(replace(retrieved, T_world_sensor=poses, registered=fits), 1.0, fits[0])


@pytest.fixture
def find_merges(tmp_path, monkeypatch):
    monkeypatch.setattr(verification, "build_refiner", StreetRefiner)
    monkeypatch.setattr(
        verification, "read_for_refining", lambda frame, *_: Reading(frame["looks"])
    )

    def find(run, **settings):
        looks = run.placed_frames().numbers("looks", "looks").astype(np.float32)
        encoded = EncodedBatch(np.arange(len(looks)), np.ones(len(looks), bool), looks)
        maps = store_submaps(run, encoded, tmp_path)
        distances = descriptor_distances(maps, len(run))
        return verification.find_merges(
            run, maps, distances, {}, MergeSettings(**settings), LoaderSettings()
        )

    return find


def exact_merge(run, true, source, target, count=3, error=(0, 0, 0)):
    match, links = run.rows[target][0], []
    T_target_world = run.T_submap_sensor[match] @ invert_pose(true[match])
    for row in run.rows[source][:count]:
        found = T_target_world @ true[row] @ make_pose(np.eye(3), error)
        links.append(Link(row, match, run.T_submap_sensor[row], found))
    return Merge(source, target, links, count, 10.0)


def errors_m(run, joining, true, rows):
    poses = joining.poses(run)[rows]
    moved = true[rows[0]] @ invert_pose(poses[0]) @ poses
    return np.linalg.norm((moved - true[rows])[:, :3, 3], axis=1)


def test_overlapping_submaps_are_joined_and_a_lone_one_is_kept_apart(find_merges, tmp_path):
    run, true = broken_street((0, 40), (500, 520), (30, 90), (85, 120))
    joining = join_submaps(run, find_merges(run), MergeSettings())
    assert joining.anchor_of.tolist() == [2, 1, 2, 2]
    rows = np.r_[:40, 60:155]
    assert errors_m(run, joining, true, rows).max() < 1e-6
    write_joined(run, joining, tmp_path)
    joined, alone = read_table(tmp_path / "joined.csv"), read_table(tmp_path / "unjoined.csv")
    np.testing.assert_allclose(joined.sensor_poses("lidar")[40:100], run.T_submap_sensor[60:120])
    np.testing.assert_allclose(alone.sensor_poses("lidar"), run.T_submap_sensor[40:60])
    assert (alone.numbers("joined_to") == 1).all()
    written = read_trajectory(tmp_path / "joined.tum.txt")
    assert (written.timestamp_ns == rows * 10**9).all()
    np.testing.assert_allclose(written.T_world_sensor, joined.sensor_poses("lidar"), atol=1e-6)


def test_a_stretch_that_only_looks_the_same_is_refuted_by_what_follows(find_merges):
    def looks(along_m):  # 15 m of the second street, enough for three links, copy the first
        return np.where((along_m >= 530) & (along_m < 545), along_m - 500, along_m)

    assert find_merges(broken_street((0, 100), (500, 590), looks=looks)[0]) == []


def test_submaps_of_sparse_keyframes_that_only_touch_are_joined(find_merges):
    run, true = broken_street((0, 40), (39, 70))
    rows = np.r_[:40, 40:71:3]  # the second has a frame every 3 m, and two of them within 5 m
    run = split_into_submaps(run.frames.take(rows))
    joining = join_submaps(run, find_merges(run), MergeSettings())
    assert [len(merge.links) for merge in joining.merges] == [3]
    assert errors_m(run, joining, true[rows], np.arange(len(rows))).max() < 1e-6


class MonocularRefiner(StreetRefiner):
    """Its poses are in the units of the map, as those from triangulated points are."""

    def refine(self, reading, retrieved):
        ends = self.database.frames_at([0, 1])
        unit = np.linalg.norm(np.diff(ends.xyz, axis=0)) / np.ptp(ends.numbers("looks"))
        verdict = super().refine(reading, retrieved)
        poses, own = verdict.hypotheses.T_world_sensor, retrieved.T_world_sensor
        poses[:, :3, 3] = own[:, :3, 3] + unit * (poses - own)[:, :3, 3]
        return verdict


def monocular(run, kept):
    """These frames, with a random unit for each submap."""
    poses = run.T_submap_sensor.copy()
    for rows, unit in zip(run.rows, np.random.default_rng(0).lognormal(0, 3, 9), strict=False):
        poses[rows, :3, 3] *= unit
    return split_into_submaps(run.posed(kept, poses[kept])).with_mean_step(0.5)


def test_monocular_submaps_are_joined_at_the_scale_of_the_largest(find_merges, monkeypatch):
    monkeypatch.setattr(verification, "build_refiner", MonocularRefiner)
    run, true = broken_street((0, 60), (30, 90), (20, 110))
    kept = np.r_[:60, 60:120:2, 120:210:3]  # so equal steps leave scales of 1, 2 and 3
    run, true = monocular(run, kept), true[kept]
    joining = join_submaps(run, find_merges(run, monocular=True), MergeSettings(monocular=True))
    assert sorted(merge.scale for merge in joining.merges) == pytest.approx([1.5, 2, 3])
    halved = make_pose(true[:, :3, :3], true[:, :3, 3] / 2)
    assert errors_m(run, joining, halved, np.arange(120)).max() < 1e-6
    poses = joining.poses(run)
    np.testing.assert_allclose(np.linalg.det(poses), 1)
    truth = find_truth(run, Trajectory(None, true), "lidar", TruthSettings(), 0.01, monocular=True)
    assert [truth.is_false(merge, run) for merge in joining.merges] == [False] * 3
    fit, error_m = truth.align(poses, np.arange(120))
    assert (fit.scale, error_m) == pytest.approx((2, 0), abs=1e-6)


def test_monocular_links_must_agree_on_one_scale(find_merges, monkeypatch):
    def looks(along_m):  # the second street shows the first one's places at an uneven pace
        return np.where(along_m < 500, along_m, along_m - 500 + 5 * np.sin(along_m / 6))

    monkeypatch.setattr(verification, "build_refiner", MonocularRefiner)
    run = monocular(broken_street((0, 70), (500, 560), looks=looks)[0], np.arange(130))
    assert find_merges(run, monocular=True) == []


def test_a_loops_misfit_in_scale_is_shared_among_its_merges():
    run, true = broken_street((0, 41), (0, 40), (0, 40))
    merges = [exact_merge(run, true, *pair, count=1) for pair in ((1, 0), (2, 1), (2, 0))]
    merges[2] = replace(merges[2], links=[replace(merges[2].links[0], scale=1.03)])
    placed = join_submaps(run, merges, MergeSettings(monocular=True)).T_anchor_submap
    assert np.cbrt(np.linalg.det(placed)) == pytest.approx([1, 1.01, 1.02], abs=1e-3)


def test_one_good_link_is_not_enough(find_merges):
    assert find_merges(broken_street((0, 40), (45, 80))[0]) == []


def test_a_merge_that_breaks_a_loop_is_not_used_and_is_judged_false():
    run, true = broken_street((0, 40), (30, 80), (20, 50))
    right = [exact_merge(run, true, 0, 1, count=5), exact_merge(run, true, 2, 1, count=5)]
    wrong = exact_merge(run, true, 2, 0, error=(20, 0, 0))
    joining = join_submaps(run, [wrong, *right], MergeSettings())
    assert (joining.merges, joining.contradicted) == (right, [wrong])
    assert errors_m(run, joining, true, np.arange(120)).max() < 1e-6
    in_other_axes = Trajectory(None, true @ make_pose(R_LIDAR_CAMERA, 0))
    truth = find_truth(run, in_other_axes, "lidar", TruthSettings(), 0.01)
    assert [truth.is_false(merge, run) for merge in (wrong, *right)] == [True, False, False]


def test_a_loops_misfit_is_shared_among_its_merges():
    run, true = broken_street((0, 41), (0, 40), (0, 40))
    merges = [exact_merge(run, true, 1, 0), exact_merge(run, true, 2, 1)]
    merges.append(exact_merge(run, true, 2, 0, error=(0.9, 0, 0)))
    errors = errors_m(run, join_submaps(run, merges, MergeSettings()), true, np.array([0, 41, 81]))
    assert errors == pytest.approx([0, 0.3, 0.6], abs=1e-6)


def test_distances_equal_brute_force_and_pass_over_unreadable_frames(tmp_path):
    submaps = np.array([0, 1, 2, 3] * 5)
    run = split_into_submaps(table_of(on_street(np.arange(20.0)), submaps))
    descriptors = np.random.default_rng(0).normal(size=(20, 8)).astype(np.float32)
    readable, order = (submaps != 3) & (np.arange(20) > 1), np.concatenate(run.rows)
    encoded = EncodedBatch(np.arange(20), readable[order], descriptors[order][readable[order]])
    found = descriptor_distances(store_submaps(run, encoded, tmp_path), 4)
    own = [descriptors[readable & (submaps == submap)] for submap in range(3)]
    np.testing.assert_allclose(found[:3, :3], [[cdist(a, b).min() for a in own] for b in own], 1e-5)
    assert np.isinf(found[3, :3]).all()


def test_a_submap_in_its_first_cameras_coordinates_is_turned_upright():
    poses = make_pose(np.tile(np.eye(3), (5, 1, 1)), np.outer(np.arange(5), [0, 0, 1]))
    run = split_into_submaps(table_of(poses, ["a"] * 5, "image"))
    np.testing.assert_allclose(run.positions(0)[:, 2], 0, atol=1e-12)
    turned = run.posed(np.arange(5), run.T_submap_sensor).sensor_poses("image")
    np.testing.assert_allclose(invert_pose(turned[0]) @ turned, poses, atol=1e-12)


def test_frames_that_were_not_tracked_are_left_out(caplog):
    columns = {"submap": ["007", None, "b", "007"], "x": [0, 1, None, 3], "y": [0, 1, None, 3]}
    run = split_into_submaps(make_table(columns, "run.csv"))
    assert (run.names, run.rows[0].tolist()) == (["007"], [0, 3])
    assert "2 frames have no submap or no position" in caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [0], "y": [0]}, "no `submap` column"),
        ({"submap": [0], "lidar": ["a.bin"]}, "has no poses"),
        ({"submap": [0], "x": [0], "y": [0]}, "1 frames have no orientation"),
        (dict.fromkeys(("submap", "x", "y"), np.arange(1001)), "the limit is 1000"),
    ],
)
def test_a_table_that_cannot_be_merged_says_why(columns, message):
    with pytest.raises(UserError, match=message):
        require_orientations(split_into_submaps(make_table(columns, "run.csv")))


def test_a_reference_that_misses_a_submap_is_refused():
    run, true = broken_street((0, 5), (5, 9))
    true[5:] = np.nan
    with pytest.raises(UserError, match="any frame of 1 submaps, first '1'"):
        find_truth(run, Trajectory(None, true), "lidar", TruthSettings(), 0.01)
