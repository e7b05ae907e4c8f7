"""Training tuples: an anchor, its positives and its negatives, by geographic rules."""

import logging
import math
from typing import Literal, Self

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from pit30m_retrieval.datamodules.partners import PartnerFinder, Places, Relation, holds
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.splits import require_positions
from pit30m_retrieval.frames.storage.spill import pieces
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

log = logging.getLogger(__name__)

_EXTRA_NEGATIVE_TRIES = 16
_PLACE_CANDIDATES = 2  # for each tuple, as not every frame of a ring can be an anchor
_DIAGNOSED_ANCHORS = 20_000
_FEW_ANCHORS_SHARE = 0.25
_FAR_ACROSS_AREAS = 10  # ring radii: positions in two areas need not agree to a few metres
# The origins of Pit30M's submaps disagree, so its authors form no tuple across their borders.
_SUBMAP_COLUMN = "submap_id"


class TupleRules(Settings, conf="train.tuples"):
    """The defaults are the paper's."""

    positive_radius_m: PositiveFloat = FROM_CONF
    negative_min_m: PositiveFloat = FROM_CONF
    negative_max_m: PositiveFloat | None = FROM_CONF
    max_heading_deg: PositiveFloat | None = FROM_CONF
    other_trip: bool | Literal["auto"] = FROM_CONF
    strict_negatives: bool = FROM_CONF
    same_column: str | None = FROM_CONF
    far_share: Share = FROM_CONF
    positives: NonNegativeInt = FROM_CONF
    negatives: NonNegativeInt = FROM_CONF
    per_batch: PositiveInt = FROM_CONF
    per_place: PositiveInt = FROM_CONF

    @model_validator(mode="after")
    def _check_distances(self) -> Self:
        if self.negative_min_m < self.positive_radius_m:
            raise ValueError("negative_min_m is below positive_radius_m, so a frame could be both")
        if self.negative_max_m is not None and self.negative_max_m <= self.negative_min_m:
            raise ValueError("negative_max_m must be above negative_min_m, or null for no limit")
        if self.negative_max_m is None and (self.far_share or self.per_place > 1):
            raise ValueError("far_share and per_place need a ring of negatives; set negative_max_m")
        return self


class TupleSource:
    """Draws rows laid out as anchor, positives, negatives and, on request, an extra negative."""

    def __init__(self, frames: FrameTable, rules: TupleRules, extra_negative: bool = False) -> None:
        require_positions(frames, "training frames")
        if rules.same_column == "auto":
            column = _SUBMAP_COLUMN if frames.has(_SUBMAP_COLUMN) else None
            rules = rules.model_copy(update={"same_column": column})
        self.rules = rules
        self.extra_negative = extra_negative
        self.places = Places(frames.xy, frames.yaw_rad, frames.trip_ids, _areas(frames, rules))
        self._frames = frames
        self._partnered: dict[tuple[Relation, ...], np.ndarray] = {}
        other_trip = rules.other_trip is not False
        if rules.other_trip == "auto" and rules.positives:
            revisited = len(self._with_partners(self._relations(other_trip)[0]))
            if revisited / len(frames) < _FEW_ANCHORS_SHARE:
                other_trip = False
                log.info(
                    "Only %d of %d frames have a positive in another trip, so tuples may stay "
                    "within a trip (tuples.other_trip=true forbids that)",
                    revisited,
                    len(frames),
                )
        if rules.max_heading_deg and np.isnan(frames.yaw_rad).any():
            log.info("Frames without an orientation pass the heading rule")
        positive, negative = self._relations(other_trip)
        self.positive = PartnerFinder(self.places, positive, frames.kept)
        self.negative = PartnerFinder(self.places, negative, frames.kept)
        self.anchors = self._with_partners()
        if not rules.positives and not rules.negatives:  # the loss compares frames with its proxies
            return
        needed = [positive] if rules.positives else []
        if not len(candidates := self._with_partners(*needed)):
            raise self._explain("positive", positive, self.anchors)
        self.anchors = self._with_partners(*needed, negative)
        if not len(self.anchors):
            raise self._explain("negative", negative, candidates)
        log.info("%d of %d training frames can be anchors", len(self.anchors), len(frames))

    @property
    def tuple_size(self) -> int:
        return 1 + self.rules.positives + self.rules.negatives + self.extra_negative

    def draw(
        self, anchors: np.ndarray, rng: np.random.Generator, mined: np.ndarray | None = None
    ) -> np.ndarray:
        """(T, tuple_size) rows. `mined` (T, H) replaces the first negatives where it is not -1."""
        positives = self._draw_surely(self.positive, anchors, self.rules.positives, rng)
        negatives = self._draw_surely(self.negative, anchors, self.rules.negatives, rng)
        if self.rules.far_share:
            anywhere = rng.integers(len(self.places.xy), size=negatives.shape)
            is_far = self._are_far(self.places, anchors[:, None], anywhere)
            taken = is_far & (rng.random(negatives.shape) < self.rules.far_share)
            negatives[taken] = anywhere[taken]
        if mined is not None:
            hard = negatives[:, : mined.shape[1]]
            hard[mined >= 0] = mined[mined >= 0]
        tuples = np.hstack([anchors[:, None], positives, negatives])
        return np.hstack([tuples, self._draw_extra(tuples, rng)]) if self.extra_negative else tuples

    def group_by_place(self, anchors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Keep the first of every `per_place` anchors, and take the others from its ring."""
        grouped, size = anchors.copy(), self.rules.per_place
        for start in range(0, len(anchors), size):
            ring = np.unique(self.negative.draw(anchors[[start]], _PLACE_CANDIDATES * size, rng))
            at = np.searchsorted(self.anchors, ring).clip(max=len(self.anchors) - 1)
            usable = rng.permutation(ring[self.anchors[at] == ring])
            others = grouped[start + 1 : start + size]
            others[: len(usable)] = usable[: len(others)]
        return grouped

    def pairs(self, rows: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of a batch's frames, seen from `xy`, are positives and negatives of each other."""
        places, batch = Places(xy, *(part[rows] for part in self.places[1:])), np.arange(len(rows))
        tuple_of = batch // self.tuple_size
        # Another tuple's view of the same place may be mirrored or turned, so it is no positive.
        is_positive = holds(places, self.positive.relation, batch, batch) & (
            tuple_of[:, None] == tuple_of
        )
        is_negative = holds(places, self.negative.relation, batch, batch)
        is_negative |= self._are_far(places, batch[:, None], batch)
        # A tuple may hold one frame twice, where it has too few partners.
        is_repeat = (rows[:, None] == rows) & (xy[:, None, 0] == xy[:, 0])
        return is_positive & ~is_repeat, is_negative

    def _are_far(self, places: Places, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Beyond the ring, a frame is a negative whatever its heading and trip."""
        radii = np.where(places.area[first] == places.area[second], 1, _FAR_ACROSS_AREAS)
        apart_m = np.hypot(*(axis[first] - axis[second] for axis in places.xy.T))
        return np.asarray(apart_m > radii * (self.rules.negative_max_m or math.inf))

    def _draw_surely(
        self, finder: PartnerFinder, anchors: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Every anchor has a partner, but in a crowded spot one bounded look can miss it."""
        drawn = finder.draw(anchors, count, rng)
        while (missed := (drawn < 0).any(axis=1)).any():
            drawn[missed] = finder.draw(anchors[missed], count, rng)
        return drawn

    def _draw_extra(self, tuples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A frame far from all of the tuple's others; failing that, the farthest one tried."""
        xy = self.places.xy
        chosen, clearance_m = np.zeros(len(tuples), np.int64), np.full(len(tuples), -1.0)
        for _ in range(_EXTRA_NEGATIVE_TRIES):
            unsettled = np.flatnonzero(clearance_m < self.rules.negative_min_m)
            tried = rng.integers(len(xy), size=len(unsettled))
            gaps_m = np.linalg.norm(xy[tuples[unsettled]] - xy[tried, None], axis=2).min(axis=1)
            better = gaps_m > clearance_m[unsettled]
            chosen[unsettled[better]] = tried[better]
            clearance_m[unsettled[better]] = gaps_m[better]
        return chosen[:, None]

    def _relations(self, other_trip: bool) -> tuple[Relation, Relation]:
        rules = self.rules
        max_turn_rad = math.radians(rules.max_heading_deg or math.inf)
        same_area = rules.same_column is not None
        positive = Relation(0.0, rules.positive_radius_m, max_turn_rad, other_trip, same_area)
        negative = positive if rules.strict_negatives else Relation(0.0, 0.0)
        return positive, negative._replace(
            min_m=rules.negative_min_m, max_m=rules.negative_max_m or math.inf
        )

    def _with_partners(self, *relations: Relation) -> np.ndarray:
        """The rows that have a partner in each of these relations."""

        def make() -> np.ndarray:
            if not relations:
                return np.arange(len(self._frames))
            rows = self._with_partners(*relations[:-1])
            return np.asarray(rows[self._have_partners(relations[-1], rows)])

        if relations not in self._partnered:
            name = ("with partners", self.rules.same_column, relations)
            self._partnered[relations] = self._frames.kept(name, make)
        return self._partnered[relations]

    def _have_partners(self, relation: Relation, anchors: np.ndarray) -> np.ndarray:
        finder = PartnerFinder(self.places, relation, self._frames.kept)
        rng = np.random.default_rng(0)
        found = (finder.draw(anchors[some], 1, rng)[:, 0] >= 0 for some in pieces(len(anchors)))
        return np.concatenate([*found])

    def _explain(self, kind: str, relation: Relation, anchors: np.ndarray) -> UserError:
        """Add the rules one by one, and name the one that leaves no partner."""
        rules = self.rules
        anchors = anchors[:: 1 + len(anchors) // _DIAGNOSED_ANCHORS]
        distance_rule = f"tuples.positive_radius_m={rules.positive_radius_m:g}"
        if kind == "negative":
            distance_rule = f"tuples.negative_min_m={rules.negative_min_m:g}"
            if rules.negative_max_m:
                distance_rule += f" with tuples.negative_max_m={rules.negative_max_m:g}"
        blame = [
            (distance_rule, "widen it to suit the spacing and extent of your frames"),
            (f"tuples.max_heading_deg={rules.max_heading_deg}", "raise it, or set it to null"),
            ("tuples.other_trip", "set it to false, or add a trip along the same roads"),
            (f"tuples.same_column={rules.same_column}", "set it to null"),
        ]
        for fields, (rule, remedy) in enumerate(blame, start=2):  # noqa: B007
            if not self._have_partners(Relation(*relation[:fields]), anchors).any():  # type: ignore[arg-type]
                break
        return UserError(
            f"no training tuples in {self._frames.source}: the rule {rule} leaves no frame "
            f"with a {kind}; {remedy}"
        )


def _areas(frames: FrameTable, rules: TupleRules) -> np.ndarray:
    if rules.same_column is None:
        return np.zeros(len(frames), dtype=np.int32)
    if not frames.has(rules.same_column):
        raise UserError(
            f"tuples.same_column={rules.same_column}: {frames.source} has no such column; "
            "name another, or set it to null"
        )
    return frames.codes(rules.same_column)
