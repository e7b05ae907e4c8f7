"""From measured motions to an outcome. Only clear evidence fails a map."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pit30m_retrieval.datasets.conventions import Conventions
from pit30m_retrieval.mapping.checking.explanations import cause_of, explain
from pit30m_retrieval.mapping.checking.motions import Motion, misfits, mostly_agree, stated_motions
from pit30m_retrieval.mapping.checking.neighbours import joined
from pit30m_retrieval.mapping.checking.outcome import MapCheck

MIN_PAIRS = 4

_ENOUGH_AGREEING = 5
_FRUITLESS_TRIES = 5
# Beyond what a compass or a satellite fix gets wrong between neighbouring frames.
_GROSS_DEG, _GROSS_M = 30.0, 15.0
_MIN_GROSS_PAIRS = 6
_SLIGHT_M, _SLIGHT_DEG = 1.5, 5.0

AnyMotion = TypeVar("AnyMotion", bound=Motion)
Finding = tuple[Conventions, str]  # the mend and the cause


def judge(
    measured: Iterable[AnyMotion | None],
    other_cause: Callable[[Sequence[AnyMotion]], Finding | None] = lambda _: None,
) -> MapCheck:
    """It draws no more motions than it needs. `other_cause` is a fault that is not the poses'."""
    motions: list[AnyMotion] = []
    agreeing = 0
    for tries, motion in enumerate(measured, 1):
        if motion and motion.is_telling:
            motions.append(motion)
            agreeing = int((misfits(motions, joined([one.pair for one in motions])) <= 1).sum())
            if agreeing == len(motions) == _ENOUGH_AGREEING and not other_cause(motions):
                return MapCheck(True, pairs=agreeing, agreeing=agreeing)
        elif tries == _FRUITLESS_TRIES and not motions:
            break
    count = len(motions)
    if count < MIN_PAIRS:
        return MapCheck(None, "too few neighbouring frames overlap and move", (), count, agreeing)
    pairs = joined([motion.pair for motion in motions])
    mend = explain(motions, pairs)
    # A mount has the freedom to imitate other faults, so they come before it.
    if (mend is None or mend.mount) and (finding := other_cause(motions)):
        return MapCheck.mended_by(*finding, count, agreeing)
    if mend:
        found = MapCheck.mended_by(mend, cause_of(mend), count, agreeing)
        return replace(found, passed=None) if _is_slight(mend) else found
    if mostly_agree(misfits(motions, pairs)):
        return MapCheck(True, pairs=count, agreeing=agreeing)
    return _unexplained(motions, agreeing)


def _is_slight(mend: Conventions) -> bool:
    """A mount like this leaves the poses about a metre off, as many a usable map's are."""
    if mend.mount is None:
        return False
    return bool(
        math.hypot(*mend.mount[:3]) < _SLIGHT_M and math.hypot(*mend.mount[3:]) < _SLIGHT_DEG
    )


def _unexplained(motions: Sequence[Motion], agreeing: int) -> MapCheck:
    stated = stated_motions(joined([motion.pair for motion in motions]))
    turns_deg, steps = np.array([one.errors(T) for one, T in zip(motions, stated, strict=True)]).T
    gross, size = turns_deg > _GROSS_DEG, f"{np.median(turns_deg):.0f} degrees"
    if motions[0].is_metric:
        gross, size = gross | (steps > _GROSS_M), f"{np.median(steps):.1f} m and {size}"
    elif steps.any():
        size += f" in turn and {np.median(steps[steps > 0]):.0f} in direction"
    problem = (
        f"between neighbouring frames the poses are off by {size}, for none of the usual causes"
    )
    gross &= [motion.is_sure for motion in motions]
    if gross.sum() >= max(_MIN_GROSS_PAIRS, 0.75 * len(motions)):
        problem += "; check their units, and that each row has the pose of its own file"
        return MapCheck(False, problem, (), len(motions), agreeing)
    return MapCheck(None, problem, (), len(motions), agreeing)
