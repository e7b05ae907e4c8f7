"""Hierarchical localization (Sarlin et al. 2019): match local features, then solve PnP."""

import logging
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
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
from pit30m_retrieval.localization.refinement.views.partners import PartnerFinder, can_triangulate
from pit30m_retrieval.localization.refinement.views.triangulation import Depths, triangulate
from pit30m_retrieval.settings import Settings, Share

log = logging.getLogger(__name__)

_CACHED_IMAGES = 512


class RefinerSettings(Settings):
    features: Literal["rootsift", "xfeat", "aliked"] = "rootsift"
    matcher: Literal["nearest", "lightglue"] = "nearest"
    weights: Path | None = None
    matcher_weights: Path | None = None
    device: str = "auto"
    keypoints: int = Field(2000, ge=16, le=16384)
    longest_side: int = Field(1024, ge=64, le=4096)
    candidates: PositiveInt = 25
    min_confidence: Share = 0.5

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
        self._partners = PartnerFinder(database)
        self._features_of = lru_cache(_CACHED_IMAGES)(self._read_features)
        self._has_warned = False
        sizes = f"{settings.keypoints}-{settings.longest_side}"
        super().__init__(database, f"camera{LAYOUT_VERSION}-{self._extract.name}-{sizes}")

    def build_geometry(self, row: int) -> Geometry:
        features, spare = self._features_of(row), self.settings.keypoints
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
        if query.calibrated:
            poses = retrieved.T_world_sensor[: len(views)]
            matches = registration.lift_matches(query, views, pairs, poses)
            if fits := registration.find_fits(matches, poses, query.noise_rad):
                return self._verdict(_registered(retrieved, fits), registration.confidence_of(fits))
        inliers = np.zeros(len(retrieved))
        for rank, (view, matched) in enumerate(zip(views, pairs, strict=True)):
            inliers[rank] = verification.count_inliers(query, view.features, matched)
        ranked = replace(retrieved, support=inliers / (inliers + 30))
        ranked = ranked.take(np.argsort(-inliers, kind="stable"))
        return self._verdict(ranked, 0.0)

    def _verdict(self, hypotheses: Hypotheses, confidence: float) -> Verdict:
        return Verdict(hypotheses, confidence, confidence >= self.settings.min_confidence)

    def _read_features(self, row: int) -> Features:
        return self._extract(*load_image_with_intrinsics(self.database.frames_at([row]).row(0)))


def _registered(retrieved: Hypotheses, fits: list[registration.Fit]) -> Hypotheses:
    """Each frame takes the pose that most of its matches agree with."""
    result = retrieved.take(np.arange(len(retrieved)))
    result.support[:] *= 0.1
    votes = np.array([fit.inliers_by_frame for fit in fits])
    choice = votes.argmax(axis=0)
    choice[votes[0].argmax()] = 0
    inliers = np.zeros(len(retrieved))
    for frame, number in enumerate(choice):
        if votes[number, frame]:
            fit, inliers[frame] = fits[number], votes[number, frame]
            result.T_world_sensor[frame], result.sigma_m[frame] = fit.T_world_camera, fit.sigma_m
            result.support[frame], result.registered[frame] = fit.support, True
    return result.take(np.lexsort((-inliers, -result.support)))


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
