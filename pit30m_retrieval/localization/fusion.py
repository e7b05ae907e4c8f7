"""One answer from several sensors' answers: the place that they support most, together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.localization.hypotheses import Hypotheses, Verdict

# A fused hypothesis's row is `source * ROWS_PER_SOURCE + row`, as each sensor has its own map.
ROWS_PER_SOURCE = 2**40

_MIN_SIGMA_M = 0.5  # the sensors are not quite at one point
_AGREEMENT_SIGMAS = 3.0
_CREDIBLE_SHARE = 0.4  # of the strongest evidence for a place, to have a say in its pose


def common_axes(sensors: Sequence[Sensor]) -> Sensor:
    return "lidar" if "lidar" in sensors else "image"


def fuse_verdicts(verdicts: Sequence[Verdict]) -> Verdict:
    """All are in the same axes. A sensor that has dropped out has no hypotheses."""
    present = [
        _from_source(verdict, source)
        for source, verdict in enumerate(verdicts)
        if len(verdict.hypotheses)
    ]
    if len(present) < 2:
        return present[0] if present else Verdict(Hypotheses.none(), 0.0, False)
    pooled = Hypotheses.concatenate([verdict.hypotheses for verdict in present])
    starts = np.cumsum([0, *(len(verdict.hypotheses) for verdict in present)])
    sigma_m = np.maximum(pooled.sigma_m, _MIN_SIGMA_M)
    apart_m = np.linalg.norm(pooled.xy[:, None] - pooled.xy, axis=2)
    apart_sigmas = apart_m / np.hypot(sigma_m[:, None], sigma_m)
    agree = apart_sigmas <= _AGREEMENT_SIGMAS

    # What each hypothesis says for each other: its fit, raised if its sensor is sure of that place.
    weights = pooled.support / 2
    for verdict, first, end in zip(present, starts, starts[1:], strict=False):
        weights[first:end] *= 1 + verdict.confidence * agree[first, first:end]
    votes = weights * np.exp(-(apart_sigmas**2) / 2)
    evidence = np.maximum.reduceat(votes, starts[:-1], axis=1)
    belief = 1 - (1 - evidence).prod(axis=1)
    best = int(belief.argmax())

    witnesses = starts[:-1] + [part.argmax() for part in np.split(votes[best], starts[1:-1])]
    # By their own fit: lying a little off the best guess must not silence the more precise sensor.
    standing = weights[witnesses] * agree[best, witnesses]
    witnesses = witnesses[standing >= _CREDIBLE_SHARE * standing.max()]
    answer = witnesses[np.lexsort((-weights[witnesses], pooled.sigma_m[witnesses]))[0]]
    order = np.argsort(-belief, kind="stable")
    fused = replace(pooled, support=np.maximum(belief, pooled.support))
    fused = fused.take(np.r_[answer, order[order != answer]])
    if not pooled.registered[witnesses].any():  # map frames on either side bracket the truth
        fused.T_world_sensor[0, :3, 3] = pooled.T_world_sensor[witnesses, :3, 3].mean(axis=0)
    return _judge(fused, present, agree[answer, starts[:-1]])


def _judge(fused: Hypotheses, verdicts: Sequence[Verdict], agrees: np.ndarray) -> Verdict:
    """A sensor that is sure of another place vetoes, unless geometry speaks against its guess."""
    confidence = np.array([verdict.confidence for verdict in verdicts])
    accepted = np.array([verdict.accepted for verdict in verdicts])
    registered = np.array([verdict.hypotheses.registered[0] for verdict in verdicts])
    vetoes = ~agrees & accepted & (registered | ~(agrees & accepted & registered).any())
    joint = (1 - (1 - confidence[agrees]).prod()) * (1 - confidence[vetoes]).prod()
    return Verdict(fused, float(joint), bool(accepted[agrees].any() and not vetoes.any()))


def _from_source(verdict: Verdict, source: int) -> Verdict:
    found = verdict.hypotheses
    return replace(verdict, hypotheses=replace(found, rows=found.rows + source * ROWS_PER_SOURCE))
