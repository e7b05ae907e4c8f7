"""The probability that a place is the right one."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval.localization.evidence.probability import Logistic
from pit30m_retrieval.localization.refinement.scans.pairs import planar
from pit30m_retrieval.localization.refinement.scans.pairs.sight import is_planar
from pit30m_retrieval.localization.refinement.scans.places.place import Place

# Fitted by benchmarks/lidar_confidence.py, which must be run again when a feature changes.
MODEL = Logistic(
    bias=-2.87,
    weights={"significance": 1.9, "gain": 3.75, "exact": 8.4, "conflict": -16.53, "flat": -3.73},
)
BEV = Logistic(bias=-20.39, weights={"lead": 24.19, "detail": 28.87})
ON_PLAN = Logistic(bias=-12.68, weights={"gain": 6.16, "beams": 2.13})

_LEAD_SIGMAS = (0.2, 2.0)  # the first keeps the logarithm finite; past the second, a lead is real
_FIT_NOISE = 0.05
_SAFE_LEAD = 0.11  # sampling alone gave leads of up to 0.085 in synthetic corridors and tunnels
_CHANCE_FIT, _FULL_FIT = 0.35, 0.9


def features_of(place: Place, rival_share: float) -> dict[str, float]:
    """`rival_share` is how good the second-best place is beside this one.

    In a corridor, or at a twin of the place, there is no lead however good the fit. Off the map,
    all fits are about equally poor, and the scans see through each other.
    """
    match, check = place.nearest[0].match, place.check
    matched, seen, _ = planar.explained(place.matcher.source.footprint, match.density, match.pose)
    flat = place.matcher.is_flat_with(match)
    bev = flat and not any(is_planar(one) for one in (place.matcher.source, match.target))
    # The first return hides too much of a BEV image for the check's own share.
    shared = matched / (seen + 1) if flat else check.score
    lead = max(1 - rival_share, 0.0)
    left, rival_left = (_FIT_NOISE + max(1 - share * place.fit, 0) for share in (1, rival_share))
    return {
        "lead": lead,
        "significance": float(np.log(_LEAD_SIGMAS[0] + min(lead * matched**0.5, _LEAD_SIGMAS[1]))),
        "gain": float(np.log(rival_left / left)),
        "exact": shared * check.exact,
        "conflict": check.conflict,
        "flat": float(flat),
        "detail": place.matcher.detail(match) if bev else np.nan,
    }


def plan_features(agreement: float, on_walls: float, rival_agreement: float) -> dict[str, float]:
    """Those of `ON_PLAN`. A scan of one corner leads by chance more often than that of a hall."""
    left, rival_left = (_FIT_NOISE + 1 - one for one in (agreement, rival_agreement))
    return {"gain": float(np.log(rival_left / left)), "beams": float(np.log1p(on_walls))}


def probability(
    features: Mapping[str, ArrayLike], model: Logistic = MODEL, bev: Logistic = BEV
) -> np.ndarray:
    """Clean walls match a twin as exactly as the place itself, so only a lead makes it sure."""
    sigmas = np.exp(features["significance"]) - _LEAD_SIGMAS[0]
    ceiling = np.minimum(np.asarray(features["lead"]) / _SAFE_LEAD, sigmas) ** 2
    # `BEV` knows one way of drawing such images, so it may vouch for an answer but not doubt it.
    stated = np.maximum(model.probability(features), bev.probability(features))
    return np.asarray(np.minimum(stated, ceiling))


def support(fit: float) -> float:
    """A fit on a scale from 0 to 1 that leaves out what any two streets have in common."""
    return float(np.clip((fit - _CHANCE_FIT) / (_FULL_FIT - _CHANCE_FIT), 0.1, 1) ** 2)
