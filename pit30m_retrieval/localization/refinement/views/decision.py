"""From a query's matches to its answer: a solved pose where there is one, or else a map frame."""

from dataclasses import dataclass, replace

import numpy as np

from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.refinement.views import intrinsics, registration, verification
from pit30m_retrieval.localization.refinement.views.confidence import (
    POSE,
    RERANKED,
    pose_ceiling,
    pose_evidence,
)
from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.map_view import MapView
from pit30m_retrieval.localization.refinement.views.overlay import without_overlay

_MISPLACED = (
    "the intrinsics do not suit the image, as cx and cy lie far from its middle; "
    "if the image was resized, scale fx, fy, cx and cy with it"
)
_WRONG_FOCAL = "the focal length does not suit the matches, and was solved for; check fx and fy"


@dataclass(frozen=True)
class Finding:
    hypotheses: Hypotheses
    evidence: dict[str, float]  # the features of the first, for its logistic model
    problem: str | None
    ceiling: float = 1.0  # on the confidence

    @property
    def confidence(self) -> float:
        model = POSE if self.hypotheses.registered[0] else RERANKED
        return min(float(model.probability(self.evidence)), self.ceiling)

    @property
    def is_acceptable(self) -> bool:
        """On a map that gives poses, a map frame is too rough an answer to pass for one."""
        return not self.evidence.get("pose_failed")


def decide(
    query: Features,
    views: list[MapView],
    pairs: list[np.ndarray],
    retrieved: Hypotheses,
    place_m: float,
) -> Finding:
    """`views` and `pairs` are those of the first of `retrieved`."""
    features = [view.features for view in views]
    kept = [without_overlay(query, *each) for each in zip(features, pairs, strict=True)]
    has_points = any(view.depths.known.any() for view in views)
    if has_points and (finding := _register(query, views, kept, retrieved, place_m)):
        return finding
    problem = None
    if intrinsics.is_misplaced(query, features):
        query, problem = replace(query, intrinsics=np.full(4, np.nan)), _MISPLACED
    ranked, evidence = verification.rerank(
        retrieved, query, features, kept, pairs, place_m, has_points
    )
    return Finding(ranked, evidence, problem)


def _register(
    query: Features,
    views: list[MapView],
    pairs: list[np.ndarray],
    retrieved: Hypotheses,
    place_m: float,
) -> Finding | None:
    poses, given, problem = retrieved.T_world_sensor[: len(views)], query.calibrated, None
    cameras = [view.features for view in views if view.depths.known.any()]
    if not given:
        query = replace(query, intrinsics=intrinsics.like_the_map(query, cameras[0]))
    matches = registration.lift_matches(query, views, pairs, poses)
    if matches.count_spots() < registration.MIN_INLIERS:
        return None
    fits = registration.find_fits(matches, poses, query.noise_rad)

    pool = matches.take(registration.best_group(matches, fits, poses))
    pose = fits[0].T_world_camera if fits else None
    solved = intrinsics.solve(query, cameras, pool, pose)
    if (
        solved
        and given
        and (pose is None or intrinsics.overrules(solved, query, cameras, pool, pose))
    ):
        problem = _MISPLACED if intrinsics.moved_centre(solved, query) else _WRONG_FOCAL
    if solved and (problem or not given):
        matches = intrinsics.seen_through(matches, query.intrinsics, solved.intrinsics)
        query = replace(query, intrinsics=solved.intrinsics)
        fits = registration.find_fits(matches, poses, query.noise_rad, focal_known=False)
    elif not solved and (not given or intrinsics.is_misplaced(query, cameras)):
        return None
    if not fits:
        return None
    ranked = registration.rank_by_fit(retrieved, fits, matches)
    return Finding(
        ranked, pose_evidence(fits, matches), problem, pose_ceiling(fits, matches, place_m)
    )
