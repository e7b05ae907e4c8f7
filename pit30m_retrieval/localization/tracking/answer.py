"""From the tracker's particles to one pose, with its confidence and covariance."""

import numpy as np

from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.evidence.places import Places
from pit30m_retrieval.localization.tracking.particles import Particles, draw_evenly

_PROBES = 24
_CLUSTER_PLACES = 1.5
_STOREY_M = 2.0


def likeliest_place(
    belief: Particles, places: Places, found: Hypotheses, last: Hypotheses
) -> tuple[Hypotheses, float]:
    """The hypotheses with the answer first, and the probability of the answer's place.

    `last` lends its height and orientation to a place that no hypothesis names.
    """
    centre, scatter = _heaviest_cluster(belief, _CLUSTER_PLACES * places.place_m)
    order = np.argsort(-(belief.weight @ places.votes(belief.position)), kind="stable")
    named = (np.abs(places.position - complex(*centre)) <= places.place_m) & (
        places.probability > 0
    )
    if named.any():
        first = order[named[order]][:1]
        answer, order = found.take(first), order[order != first]
        if not answer.registered[0]:  # smoothing could only blur a registered pose
            own = answer.covariance[0, :2, :2]
            gain = scatter @ np.linalg.pinv(scatter + own)
            answer.T_world_sensor[0, :2, 3] = centre + gain @ (answer.xy[0] - centre)
            # Neighbouring frames err alike, so together they are no more exact than either.
            answer.covariance[0, :2, :2] = (scatter + own) / 2
    else:
        last = last if len(last) else found.take(np.arange(1))
        pose, sigma_m = last.T_world_sensor.copy(), last.horizontal_sigma_m
        answer = Hypotheses(np.full(1, -1), pose, np.zeros(1), sigma_m, np.zeros(1, bool))
        answer.T_world_sensor[0, :2, 3] = centre
        answer.covariance[0, :2, :2] += scatter
    if not answer.registered[0]:
        answer.sigma_m[0] = answer.horizontal_sigma_m[0]
    there = np.abs(belief.position - complex(*answer.xy[0])) <= places.place_m
    confidence = belief.weight[there].sum() * _share_of_storey(answer, found, places, named)
    return Hypotheses.concatenate([answer, found.take(order)]), float(min(confidence, 1))


def _heaviest_cluster(belief: Particles, radius_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Its mean (2,) and covariance (2, 2)."""
    probes = belief.position[draw_evenly(belief.weight, _PROBES)]
    apart = np.abs(probes[:, None] - belief.position) / radius_m
    best = (np.maximum(1 - apart**2, 0) @ belief.weight).argmax()
    weight = belief.weight * (apart[best] <= 1)
    xy = np.array([belief.position.real, belief.position.imag])
    return np.average(xy, axis=1, weights=weight), np.cov(xy, aweights=weight, bias=True)


def _share_of_storey(
    answer: Hypotheses, found: Hypotheses, places: Places, named: np.ndarray
) -> float:
    """Particles have no height, so the past cannot settle which of two storeys a frame fits."""
    if not answer.registered[0]:
        return 1.0
    rise_m = np.abs(found.T_world_sensor[:, 2, 3] - answer.T_world_sensor[0, 2, 3])
    elsewhere = named & found.registered & (rise_m > _STOREY_M)
    doubt = places.unnamed * found.support[elsewhere].max(initial=0) / max(answer.support[0], 1e-9)
    return float(max(1 - doubt, 0))
