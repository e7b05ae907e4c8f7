"""Ranking candidates by their matches alone, where no pose can be solved for."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.localization.hypotheses import Hypotheses
from pit30m_retrieval.localization.refinement.views.features import Features

_NEIGHBOURHOOD = 0.16  # of the image's longest side
_MAX_STRAIN = 0.25
_RANK_PENALTY = 0.1  # the retrieval's order decides between similar counts
_RIVAL_BEYOND_M = 25.0


def count_inliers(query: Features, view: Features, pairs: np.ndarray) -> float:
    """The root of the number of neighbouring matches that keep their layout in both images.

    Chance matches often fit an epipolar geometry, and seldom this. It also favours the map frames
    that were taken from the same distance.
    """
    ours, theirs = query.xy[pairs[:, 0]], view.xy[pairs[:, 1]]
    if query.calibrated and view.calibrated:
        theirs = theirs * query.intrinsics[:2] / view.intrinsics[:2]
    else:
        theirs = theirs * query.size.max() / view.size.max()
    radius_px = _NEIGHBOURHOOD * query.size.max()
    first, second = KDTree(ours).query_pairs(radius_px, output_type="ndarray").T
    gaps = ours[first] - ours[second]
    strain = ((gaps - (theirs[first] - theirs[second])) ** 2).sum(axis=1)
    lengths = (gaps**2).sum(axis=1)
    kept = (lengths > 0) & (strain < (1.5 * query.noise_px) ** 2 + _MAX_STRAIN**2 * lengths)
    return float(np.sqrt(2 * kept.sum()))


def rank_by_inliers(
    retrieved: Hypotheses, query: Features, views: list[Features], pairs: list[np.ndarray]
) -> tuple[Hypotheses, float]:
    """The candidates in their new order, and the confidence in the first."""
    inliers = np.zeros(len(retrieved))
    inliers[: len(views)] = [count_inliers(query, *each) for each in zip(views, pairs, strict=True)]
    inliers /= np.arange(1, len(inliers) + 1) ** _RANK_PENALTY
    # What chance gives grows with the number of matches; this is two to three times as much.
    convincing = 5 + 0.14 * np.median([len(matched) for matched in pairs])
    odds = (inliers / convincing) ** 3
    # Two images match from further apart than two descriptors do.
    ranked = replace(retrieved, support=odds / (1 + odds), sigma_m=2 * retrieved.sigma_m)
    best = inliers.argmax()
    elsewhere = np.linalg.norm(retrieved.xy - retrieved.xy[best], axis=1) > _RIVAL_BEYOND_M
    rival = inliers[elsewhere].max(initial=0) / max(inliers[best], 1e-9)
    confidence = float(ranked.support[best] * (1 - rival**4))
    return ranked.take(np.argsort(-inliers, kind="stable")), confidence
