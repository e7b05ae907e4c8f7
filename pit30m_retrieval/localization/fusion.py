"""One answer from several sensors' answers.

Each sensor gives probabilities over places, and the place with the greatest product wins. Its pose
is the mean of those that the sensors found there, each weighted by its inverse covariance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.evidence.places import PLACES, SUREST, Places

# A fused hypothesis's row is `source * ROWS_PER_SOURCE + row`, as each sensor has its own map.
ROWS_PER_SOURCE = 2**40

_CONSISTENT_SIGMAS = 5.0  # a right pose in six dimensions is further off 3 times in 10,000
# A pose this many times as vague could gain a tenth, and loses far more if a covariance is off.
_VAGUER = 2.0
_CREDIBLE = 0.1  # of the most that a sensor says for a place, to have a say in its pose


def common_axes(sensors: Sequence[Sensor]) -> Sensor:
    return "lidar" if "lidar" in sensors else "image"


def fuse_verdicts(verdicts: Sequence[Verdict], place_m: float) -> Verdict:
    """All are in the same axes. A sensor that has dropped out has no hypotheses."""
    problem = "; ".join(dict.fromkeys(one.problem for one in verdicts if one.problem)) or None
    present = [
        _from_source(one, source) for source, one in enumerate(verdicts) if len(one.hypotheses)
    ]
    present.sort(key=lambda one: one.hypotheses.horizontal_sigma_m[0])
    present = [one for one in present if one.confidence > 0] or present[:1]
    if len(present) < 2:
        alone = present[0] if present else Verdict(Hypotheses.none(), 0.0, False)
        return replace(alone, problem=problem)
    pooled = Hypotheses.concatenate([one.hypotheses for one in present])
    sensors = [Places.of(one, place_m) for one in present]
    position = np.concatenate([one.position for one in sensors])
    belief = _joint_belief(sensors, position)
    own = np.concatenate([one.probability for one in sensors])
    best = position[[np.lexsort((own, belief.round(9)))[-1]]]

    # A sensor's first hypothesis is its most polished, so it speaks for its place.
    agrees = np.array([abs(one.position[0] - best[0]) <= place_m for one in sensors])
    witnesses = np.where(agrees, 0, [one.votes(best).argmax() for one in sensors])
    witnesses += np.cumsum([0, *(len(one.hypotheses) for one in present[:-1])])
    says = np.concatenate([one.of_place(best) for one in sensors])
    credible = (says >= _CREDIBLE * says.max()) & (np.abs(position[witnesses] - best) <= place_m)
    sure = agrees & [one.accepted for one in present]
    ranking = np.lexsort((pooled.horizontal_sigma_m[witnesses], ~sure, ~credible))
    witnesses = witnesses[ranking[: max(credible.sum(), 1)]]
    used, pose, covariance = _weighted_mean(pooled.take(witnesses))

    first = min(witnesses[used], key=lambda one: pooled.horizontal_sigma_m[one])
    order = np.argsort(-belief, kind="stable")
    fused = replace(pooled, support=belief).take(np.r_[first, order[order != first]])
    fused.T_world_sensor[0], fused.covariance[0], fused.support[0] = pose, covariance, belief.max()
    fused.sigma_m[0] = fused.horizontal_sigma_m[0]
    return Verdict(fused, float(belief.max()), _accepts(present, agrees), problem)


def _joint_belief(sensors: Sequence[Places], position: np.ndarray) -> np.ndarray:
    """The probability of each position's place, if the sensors err independently."""
    named = np.array([one.of_place(position) for one in sensors])
    unnamed = np.array([one.unnamed for one in sensors])
    nowhere = unnamed.prod()
    product = ((unnamed[:, None] + PLACES * named).prod(axis=0) - nowhere) / PLACES
    sharing = (np.abs(position[:, None] - position) <= sensors[0].place_m).sum(axis=1)
    return np.asarray(np.minimum(product / ((product / sharing).sum() + nowhere), SUREST))


def _weighted_mean(witnesses: Hypotheses) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The first pose, corrected by each other that the covariances allow: which, and the result."""
    used, pose, covariance = [0], witnesses.T_world_sensor[0].copy(), witnesses.covariance[0]
    for index in range(1, len(witnesses)):
        other, theirs = witnesses.T_world_sensor[index], witnesses.covariance[index]
        pose = np.where(np.isnan(pose), other, pose)  # a map may have no orientations
        turn = other[:3, :3] @ pose[:3, :3].T
        angles = Rotation.from_matrix(turn).as_rotvec() if np.isfinite(turn).all() else np.zeros(3)
        offset = np.r_[other[:3, 3] - pose[:3, 3], angles]
        information = np.linalg.pinv(covariance + theirs, hermitian=True)
        if offset @ information @ offset > _CONSISTENT_SIGMAS**2 or _vaguer(theirs, covariance):
            continue
        if _vaguer(covariance, theirs):
            used, pose, covariance = [index], other.copy(), theirs
        else:
            gain = covariance @ information
            pose[:3, 3] += gain[:3] @ offset
            pose[:3, :3] = Rotation.from_rotvec(gain[3:] @ offset).as_matrix() @ pose[:3, :3]
            covariance = covariance - gain @ covariance
            used.append(index)
    return used, pose, covariance


def _vaguer(covariance: np.ndarray, than: np.ndarray) -> bool:
    """By `_VAGUER` at least, in every horizontal direction."""
    return bool(np.linalg.eigvalsh(covariance[:2, :2] - _VAGUER**2 * than[:2, :2])[0] >= 0)


def _accepts(verdicts: Sequence[Verdict], agrees: np.ndarray) -> bool:
    """A sensor that is sure of another place vetoes, unless geometry speaks against its guess."""
    accepted = np.array([verdict.accepted for verdict in verdicts])
    registered = np.array([verdict.hypotheses.registered[0] for verdict in verdicts])
    vetoes = ~agrees & accepted & (registered | ~(agrees & accepted & registered).any())
    return bool(accepted[agrees].any() and not vetoes.any())


def _from_source(verdict: Verdict, source: int) -> Verdict:
    found = verdict.hypotheses
    rows = np.where(found.rows < 0, -1, found.rows + source * ROWS_PER_SOURCE)
    return replace(verdict, hypotheses=replace(found, rows=rows))
