"""Hierarchical localization (Sarlin et al. 2019): match local features, then solve PnP."""

import logging
from collections.abc import Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PositiveInt, ValidationInfo, field_validator, model_validator

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.frames.loading import load_image_with_intrinsics
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.map.map_scale import scale_of
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner
from pit30m_retrieval.localization.refinement.store import Geometry
from pit30m_retrieval.localization.refinement.views.decision import decide
from pit30m_retrieval.localization.refinement.views.features import Extractor, Features, RootSift
from pit30m_retrieval.localization.refinement.views.map_view import LAYOUT_VERSION, MapView
from pit30m_retrieval.localization.refinement.views.matching import Matcher, match_nearest
from pit30m_retrieval.localization.refinement.views.overlay import masked, read_mask
from pit30m_retrieval.localization.refinement.views.partners import CovisibleFinder, can_triangulate
from pit30m_retrieval.localization.refinement.views.triangulation import Depths, triangulate
from pit30m_retrieval.settings import FROM_CONF, Settings, Share, UserPath
from pit30m_retrieval.targets import TARGET, is_dotted

log = logging.getLogger(__name__)

_CHOICES = {"features": ("rootsift", "xfeat", "aliked"), "matcher": ("nearest", "lightglue")}
_CACHED_IMAGES = 512
_NO_MAP_POINTS = (
    "the retrieved frames have no 3D points, so refine=camera only re-ranks by inliers; "
    "a pose needs overlapping map frames with fx, fy, cx, cy and qx, qy, qz, qw"
)


class RefinerSettings(Settings, conf="refine/camera"):
    features: str | dict[str, Any] = FROM_CONF
    matcher: str | dict[str, Any] = FROM_CONF
    weights: Path | None = FROM_CONF
    matcher_weights: Path | None = FROM_CONF
    device: str = FROM_CONF
    keypoints: Annotated[int | None, Field(ge=16, le=16384)] = FROM_CONF
    longest_side: Annotated[int, Field(ge=64, le=4096)] = FROM_CONF
    mask: UserPath | None = FROM_CONF
    candidates: PositiveInt = FROM_CONF
    min_confidence: Share = FROM_CONF

    @field_validator("features", "matcher", mode="before")
    @classmethod
    def _check_choice(cls, choice: Any, field: ValidationInfo) -> Any:
        """A dotted name, or a class from Python, is short for a `_target_` without arguments."""
        if is_dotted(choice) or isinstance(choice, type):
            return {TARGET: choice}
        ours = _CHOICES[str(field.field_name)]
        if not (choice.get(TARGET) if isinstance(choice, Mapping) else choice in ours):
            raise ValueError(f"choose {', '.join(ours)}, or name your own with `{TARGET}`")
        return choice

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.features == "rootsift" and (self.weights or self.matcher == "lightglue"):
            raise ValueError("weights and LightGlue need refine.features=xfeat or aliked")
        if self.matcher == "lightglue" and not isinstance(self.features, str):
            raise ValueError(f"your own features need refine.matcher=nearest, or a `{TARGET}`")
        if self.matcher_weights and self.matcher == "nearest":
            raise ValueError("matcher_weights needs refine.matcher=lightglue")
        return self


class CameraRefiner(Refiner):
    sensor = "image"

    def __init__(self, database: Database, settings: RefinerSettings) -> None:
        self.settings = settings
        self._mask = None if settings.mask is None else read_mask(settings.mask)
        self.extract, learned_matcher = _extractor_and_matcher(settings)
        self._match_nearest = partial(match_nearest, max_ratio=self.extract.max_ratio)
        self.match = learned_matcher or self._match_nearest
        self._partners = CovisibleFinder(database)
        self._features_of = lru_cache(_CACHED_IMAGES)(self._read_features)
        self._has_warned = False
        sizes = f"{self.extract.keypoints}-{settings.longest_side}"
        super().__init__(database, f"camera{LAYOUT_VERSION}-{self.extract.name}-{sizes}")

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a recipe: the copy loads its own networks, and starts with empty caches."""
        return type(self), (self.geometry.database, self.settings)

    def build_geometry(self, row: int) -> Geometry:
        features, spare = self._features_of(row), self.extract.keypoints
        if not can_triangulate(self.database.frames_at([row]))[0]:
            return MapView(features, Depths.unknown(len(features))).pack(spare)
        partners = self._partners.around(row)
        depths = triangulate(features, partners, self._features_of, self._match_nearest)
        return MapView(features, depths).pack(spare // 2)

    def refine(self, reading: Reading, retrieved: Hypotheses) -> Verdict:
        query = self.extract(reading.values, reading.intrinsics)
        if self._mask is not None:  # a match has two ends, so the map needs no mask
            query = masked(query, self._mask)
        rows = retrieved.rows[: self.settings.candidates]
        views = [MapView.unpack(self.geometry[row]) for row in rows]
        if not self._has_warned and not any(view.depths.known.any() for view in views):
            self._has_warned = True
            log.warning(_NO_MAP_POINTS)
        pairs = [self.match(query, view.features) for view in views]
        found = decide(query, views, pairs, retrieved, scale_of(self.database).place_m)
        confidence = found.confidence if len(query) else 0.0
        accepted = found.is_acceptable and confidence >= self.settings.min_confidence
        return Verdict(found.hypotheses, confidence, accepted, found.problem)

    def _read_features(self, row: int) -> Features:
        return self.extract(*load_image_with_intrinsics(self.database.frames_at([row]).row(0)))


def _extractor_and_matcher(settings: RefinerSettings) -> tuple[Extractor, Matcher | None]:
    features, matcher, device = settings.features, settings.matcher, settings.device
    sizes = settings.keypoints, settings.longest_side
    if (features, matcher) == ("rootsift", "nearest"):
        return RootSift(*sizes), None
    from pit30m_retrieval.localization.refinement.views import learned

    extractor: Extractor = RootSift(*sizes)
    if features != "rootsift":
        extractor = learned.LearnedFeatures(features, settings.weights, device, *sizes)
    if matcher == "nearest":
        return extractor, None
    weights, length = settings.matcher_weights, extractor.descriptor_length
    return extractor, learned.LearnedMatcher(matcher, features, weights, device, length)


build = CameraRefiner
