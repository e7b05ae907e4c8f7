"""Hierarchical localization (Sarlin et al. 2019): match local features, then solve PnP."""

import logging
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.frames.loading import load_image_with_intrinsics
from pit30m_retrieval.localization.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner
from pit30m_retrieval.localization.refinement.store import Geometry
from pit30m_retrieval.localization.refinement.views import registration, verification
from pit30m_retrieval.localization.refinement.views.features import Extractor, Features, RootSift
from pit30m_retrieval.localization.refinement.views.map_view import LAYOUT_VERSION, MapView
from pit30m_retrieval.localization.refinement.views.matching import Matcher, match_nearest
from pit30m_retrieval.localization.refinement.views.partners import CovisibleFinder, can_triangulate
from pit30m_retrieval.localization.refinement.views.triangulation import Depths, triangulate
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

log = logging.getLogger(__name__)

_CACHED_IMAGES = 512
_TRUST_AFTER_FAILURE = 0.3  # in matches for which no pose could be found
_NO_INTRINSICS = (
    "a query has no intrinsics, so refine=camera only re-ranks by inliers; "
    "a pose needs fx, fy, cx and cy, and a map with 6-DoF poses"
)
_NO_MAP_POINTS = (
    "the retrieved frames have no 3D points, so refine=camera only re-ranks by inliers; "
    "a pose needs overlapping map frames with fx, fy, cx, cy and qx, qy, qz, qw"
)


class RefinerSettings(Settings, conf="refine/camera"):
    features: Literal["rootsift", "xfeat", "aliked"] = FROM_CONF
    matcher: Literal["nearest", "lightglue"] = FROM_CONF
    weights: Path | None = FROM_CONF
    matcher_weights: Path | None = FROM_CONF
    device: str = FROM_CONF
    keypoints: Annotated[int | None, Field(ge=16, le=16384)] = FROM_CONF
    longest_side: Annotated[int, Field(ge=64, le=4096)] = FROM_CONF
    candidates: PositiveInt = FROM_CONF
    min_confidence: Share = FROM_CONF

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.features == "rootsift" and (self.weights or self.matcher == "lightglue"):
            raise ValueError("weights and LightGlue need refine.features=xfeat or aliked")
        if self.matcher_weights and self.matcher != "lightglue":
            raise ValueError("matcher_weights needs refine.matcher=lightglue")
        return self


class CameraRefiner(Refiner):
    sensor = "image"

    def __init__(self, database: Database, settings: RefinerSettings) -> None:
        self.settings = settings
        self._extract, learned_matcher = _extractor_and_matcher(settings)
        self._match_nearest = partial(match_nearest, max_ratio=self._extract.max_ratio)
        self._match = learned_matcher or self._match_nearest
        self._partners = CovisibleFinder(database)
        self._features_of = lru_cache(_CACHED_IMAGES)(self._read_features)
        self._has_warned = False
        sizes = f"{self._extract.keypoints}-{settings.longest_side}"
        super().__init__(database, f"camera{LAYOUT_VERSION}-{self._extract.name}-{sizes}")

    def build_geometry(self, row: int) -> Geometry:
        features, spare = self._features_of(row), self._extract.keypoints
        if not can_triangulate(self.database.frames_at([row]))[0]:
            return MapView(features, Depths.unknown(len(features))).pack(spare)
        partners = self._partners.around(row)
        depths = triangulate(features, partners, self._features_of, self._match_nearest)
        return MapView(features, depths).pack(spare // 2)

    def refine(self, reading: Reading, retrieved: Hypotheses) -> Verdict:
        query = self._extract(reading.values, reading.intrinsics)
        rows = retrieved.rows[: self.settings.candidates]
        views = [MapView.unpack(self.geometry[row]) for row in rows]
        pairs = [self._match(query, view.features) for view in views]
        has_points = any(view.depths.known.any() for view in views)
        if registrable := query.calibrated and has_points:
            poses = retrieved.T_world_sensor[: len(views)]
            matches = registration.lift_matches(query, views, pairs, poses)
            if fits := registration.find_fits(matches, poses, query.noise_rad):
                return self._verdict(*registration.rank_by_fit(retrieved, fits, matches))
        elif not self._has_warned:
            self._has_warned = True
            log.warning(_NO_MAP_POINTS if query.calibrated else _NO_INTRINSICS)
        features = [view.features for view in views]
        ranked, confidence = verification.rank_by_inliers(retrieved, query, features, pairs)
        trust = _TRUST_AFTER_FAILURE if registrable else 1.0
        return self._verdict(replace(ranked, support=trust * ranked.support), trust * confidence)

    def _verdict(self, hypotheses: Hypotheses, confidence: float) -> Verdict:
        return Verdict(hypotheses, confidence, confidence >= self.settings.min_confidence)

    def _read_features(self, row: int) -> Features:
        return self._extract(*load_image_with_intrinsics(self.database.frames_at([row]).row(0)))


def _extractor_and_matcher(settings: RefinerSettings) -> tuple[Extractor, Matcher | None]:
    sizes = settings.keypoints, settings.longest_side
    if settings.features == "rootsift":
        return RootSift(*sizes), None
    from pit30m_retrieval.localization.refinement.views.learned import LearnedFeatures, LightGlue

    extractor = LearnedFeatures(settings.features, settings.weights, settings.device, *sizes)
    if settings.matcher == "nearest":
        return extractor, None
    return extractor, LightGlue(settings.features, settings.matcher_weights, settings.device)


build = CameraRefiner
