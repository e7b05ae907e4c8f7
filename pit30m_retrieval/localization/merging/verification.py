"""Finding links between submaps with a refiner.

A first link predicts where else two submaps overlap. Frames there are registered too, and most
must agree with it: a place that only looks the same stops doing so a little further on.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.geometry.alignment import move_by
from pit30m_retrieval.geometry.poses import rotation_from_yaw, yaw_of
from pit30m_retrieval.localization.merging.links import Link, Merge, MergeSettings
from pit30m_retrieval.localization.merging.maps import SubmapMap
from pit30m_retrieval.localization.merging.run import BrokenRun
from pit30m_retrieval.localization.refinement.apply import read_for_refining, refine_one
from pit30m_retrieval.localization.refinement.choice import Spec, build_refiner
from pit30m_retrieval.localization.retrieval import SearchSettings, retrieve
from pit30m_retrieval.progress import progress

_CANDIDATES = 5
_SPACINGS_PER_SUBMAP = 15  # at the least, so that the spacing shrinks indoors
# In spacings: between first links, around a predicted overlap, and the lever of a link.
_ATTEMPTS_APART, _REACH, _LEVER = 5, 2.5, 5
_NEIGHBOURS = 16
_MAX_SCALE = 10  # between monocular submaps whose mean steps were made equal
_SAME_VIEW = np.cos(np.radians(30))


def find_merges(
    run: BrokenRun,
    maps: dict[int, SubmapMap],
    distances: np.ndarray,
    refine: Spec,
    settings: MergeSettings,
    loader: LoaderSettings,
) -> list[Merge]:
    """The smaller of two submaps is localized in the larger."""
    chosen, order = choose_pairs(distances, settings.partners), list(maps)
    merges = []
    with progress(None, "Verifying", int(chosen.sum()) // 2, unit="pair") as bar:
        for rank, target in enumerate(order):
            if sources := [source for source in order[rank + 1 :] if chosen[target, source]]:
                verifier = _Verifier(run, maps, target, refine, settings, loader)
                for source in sources:
                    if merge := verifier.verify(source):
                        merges.append(merge)
                    bar.update()
    return merges


def choose_pairs(distances: np.ndarray, partners: int) -> np.ndarray:
    """(M, M) mask of each submap's most similar others, and of the one that follows it."""
    others = np.where(np.eye(len(distances), dtype=bool), np.inf, distances)
    chosen = np.eye(len(distances), k=1, dtype=bool)
    np.put_along_axis(chosen, others.argsort(axis=1, kind="stable")[:, :partners], True, axis=1)
    return np.asarray((chosen | chosen.T) & np.isfinite(others))


class _Verifier:
    """Registers frames of other submaps in one target."""

    def __init__(
        self,
        run: BrokenRun,
        maps: dict[int, SubmapMap],
        target: int,
        refine: Spec,
        settings: MergeSettings,
        loader: LoaderSettings,
    ) -> None:
        self._run, self._maps, self._target = run, maps, target
        self._settings, self._loader = settings, loader
        refiner = build_refiner(refine, maps[target].open())
        assert refiner is not None
        self._refiner = refiner
        self._poses = run.T_submap_sensor[maps[target].rows]
        self._tree = KDTree(self._poses[:, :3, 3])
        extent_m = float(np.linalg.norm(self._tree.maxes - self._tree.mins))
        # A sensor that stands still gives no independent links, however small its submap is.
        scaled_m = max(extent_m / _SPACINGS_PER_SUBMAP, settings.spacing_m / 20)
        self._spacing_m = min(settings.spacing_m, scaled_m)

    def verify(self, source: int) -> Merge | None:
        frames, settings = self._maps[source], self._settings
        poses = self._run.T_submap_sensor[frames.rows]
        unlikeness = self._refiner.database.search(frames.descriptors).distances[:, 0]
        firsts = _best_apart(poses[:, :3, 3], unlikeness, _ATTEMPTS_APART * self._spacing_m)
        for index in islice(firsts, settings.attempts):
            first = self._register(frames, index)
            if first and settings.monocular:
                first = self._with_scale(first, frames, index)
            if first is None:
                continue
            offset = first.T_target_sensor - self._run.T_submap_sensor[first.match_row]
            reach_m = float(np.linalg.norm(offset[:3, 3])) + _REACH * self._spacing_m
            predicted = move_by(first.T_target_source, poses)
            checks, reach_m = self._choose_checks(predicted, index, reach_m)
            if len(checks) + 1 < settings.min_links:
                continue
            found = (self._register(frames, one, predicted[one], reach_m) for one in checks)
            links = _agreeing(first, [link for link in found if link], settings)
            if len(links) >= settings.min_links and 2 * len(links) > len(checks) + 1:
                return Merge(source, self._target, links, len(checks) + 1, _LEVER * self._spacing_m)
        return None

    def _with_scale(self, first: Link, frames: SubmapMap, index: int) -> Link | None:
        """A second link close by gives a rough scale, which is enough to predict the overlap."""
        positions = self._run.T_submap_sensor[frames.rows, :3, 3]
        apart_m = np.linalg.norm(positions - positions[index], axis=1)
        nearest = _best_apart(positions, apart_m, self._spacing_m)
        for other in islice(nearest, 1, self._settings.attempts + 1):
            second = self._register(frames, other)
            if second and len(links := _agreeing(first, [second], self._settings)) == 2:
                return links[0]
        return None

    def _register(
        self, frames: SubmapMap, index: int, near: np.ndarray | None = None, reach_m: float = 1
    ) -> Link | None:
        """`near` only narrows the search: the refiner is not told which pose is expected."""
        row, database = int(frames.rows[index]), self._refiner.database
        search = SearchSettings(candidates=_CANDIDATES, radius_m=reach_m)
        fix = None if near is None else near[None, :2, 3]
        found = retrieve(
            database, "lidar", frames.descriptors[[index]], fix, search, with_hypotheses=True
        )
        reading = read_for_refining(self._run.frames.row(row), self._refiner.sensor, self._loader)
        if reading is None or not len(found.hypotheses[0]):
            return None
        verdict = refine_one(self._refiner, reading, found.hypotheses[0], "lidar")
        if not (verdict.accepted and verdict.hypotheses.registered[0]):
            return None
        pose, table = verdict.hypotheses.T_world_sensor[0].copy(), self._run.frames
        if not table.has(*QUATERNION):  # the frame's own tilt is not in the table, so not in a link
            pose[:3, :3] = rotation_from_yaw(yaw_of(pose))
            pose[2, 3] *= table.has("z")
        match_row = int(self._maps[self._target].rows[verdict.hypotheses.rows[0]])
        return Link(row, match_row, self._run.T_submap_sensor[row], pose)

    def _choose_checks(
        self, predicted: np.ndarray, first: int, reach_m: float
    ) -> tuple[list[int], float]:
        """Frames that should see what the target sees, and how far from it they may be."""
        positions, needed = predicted[:, :3, 3], self._settings.min_links - 1
        apart_m, near = self._tree.query(positions, _NEIGHBOURS, distance_upper_bound=2 * reach_m)
        if self._refiner.sensor == "image":
            facing = self._poses[np.where(np.isfinite(apart_m), near, 0), :3, 0]
            apart_m[np.einsum("nki,ni->nk", facing, predicted[:, :3, 0]) < _SAME_VIEW] = np.inf
        apart_m = apart_m.min(axis=1)
        count, spacing_m = self._settings.checks, self._spacing_m
        if len(checks := _spread(positions, apart_m <= reach_m, first, spacing_m, count)) >= needed:
            return checks, reach_m
        # Submaps that only touch, or have few keyframes: the nearest frames beyond the overlap.
        apart_m[first] = -1
        return list(islice(_best_apart(positions, apart_m, spacing_m), 1, needed + 1)), 2 * reach_m


def _agreeing(first: Link, others: list[Link], settings: MergeSettings) -> list[Link]:
    """The first link, and the others that agree with it at the scale that most of them suggest."""
    scales = [1.0]
    if settings.monocular:  # the first of `_spread`'s links lies furthest, so its scale wins a tie
        scales = [first.scale_with(link) for link in others]
        scales = [scale for scale in scales if 1 / _MAX_SCALE < scale < _MAX_SCALE]
    groups = []
    for scale in scales:
        scaled, *rest = (replace(link, scale=scale) for link in (first, *others))
        groups.append([scaled, *(link for link in rest if link.agrees_with(scaled, settings))])
    return max(groups, key=len, default=[first])


def _best_apart(positions: np.ndarray, costs: np.ndarray, apart_m: float) -> Iterator[int]:
    """Indices by rising cost, passing over those near one that came before."""
    while np.isfinite(costs[best := int(costs.argmin())]):
        yield best
        near = np.linalg.norm(positions - positions[best], axis=1) < apart_m
        costs = np.where(near, np.inf, costs)


def _spread(
    positions: np.ndarray, allowed: np.ndarray, first: int, apart_m: float, count: int
) -> list[int]:
    """Up to `count` allowed indices, each the furthest from `first` and from those before it."""
    room_m = np.where(allowed, np.linalg.norm(positions - positions[first], axis=1), 0)
    chosen: list[int] = []
    while len(chosen) < count and room_m.max() >= apart_m:
        chosen.append(int(room_m.argmax()))
        room_m = np.minimum(room_m, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
    return chosen
