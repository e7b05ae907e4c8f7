"""Ranking candidates by their matches and their resemblance, where no pose can be solved for."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, round_covariance
from pit30m_retrieval.localization.refinement.views.confidence import RERANKED
from pit30m_retrieval.localization.refinement.views.features import Features

_NEIGHBOURHOOD = 0.16  # of the image's longest side
_MAX_STRAIN = 0.25
_CHANCE_SHARE = (
    0.08  # of the matches: the inliers of a wrong frame, with XFeat on London's val split
)
# With few inliers, as in tiny images, the retrieval's order stands. Both are from the middle of
# the range that beats retrieval on London's val split, Gardens Point and Nordland.
_FEW_INLIERS, _RESEMBLANCE_POWER = 6.0, 0.15
_SIGMA_PLACES = 0.3  # the error of right answers on those sets, in radii of a place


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


def rerank(
    retrieved: Hypotheses,
    query: Features,
    views: list[Features],
    pairs: list[np.ndarray],
    with_overlay: list[np.ndarray],
    place_m: float,
    pose_failed: bool,
) -> tuple[Hypotheses, dict[str, float]]:
    """The candidates in their new order, and the features of `RERANKED` for the first."""
    chance = _CHANCE_SHARE * np.median([len(matched) for matched in pairs])
    inliers = np.full(len(retrieved), chance)  # for the candidates that were not matched
    inliers[: len(views)] = [count_inliers(query, *each) for each in zip(views, pairs, strict=True)]
    resemblance = _RESEMBLANCE_POWER * np.log(np.maximum(retrieved.support, 1e-12))
    resemblance -= resemblance.min()
    for frame, (view, kept, matched) in enumerate(zip(views, pairs, with_overlay, strict=True)):
        if len(kept) < len(matched):  # the overlay has drawn the retrieval here too
            apparent = count_inliers(query, view, matched)
            resemblance[frame] *= (inliers[frame] + _FEW_INLIERS) / (apparent + _FEW_INLIERS)
    scores = np.log(inliers + _FEW_INLIERS) + resemblance
    order = np.lexsort((-scores, np.arange(len(scores)) >= len(views)))
    # A place that was not retrieved would have scored no more than this.
    unseen = np.log(chance + _FEW_INLIERS)

    apart_m = np.linalg.norm(retrieved.xy - retrieved.xy[order[0]], axis=1)
    rivals = {"lead": apart_m > 2 * place_m, "near_lead": apart_m > place_m}
    evidence = {
        name: max(scores[order[0]] - scores[beyond].max(initial=unseen), 0)
        for name, beyond in rivals.items()
    }
    failure = {"pose_failed": float(pose_failed)}
    support = RERANKED.probability(dict.fromkeys(rivals, scores - unseen) | failure)
    sigma_m = np.full(len(retrieved), _SIGMA_PLACES * place_m)
    covariance = round_covariance(sigma_m, retrieved.registered)
    ranked = replace(retrieved, support=support, sigma_m=sigma_m, covariance=covariance)
    return ranked.take(order), evidence | failure
