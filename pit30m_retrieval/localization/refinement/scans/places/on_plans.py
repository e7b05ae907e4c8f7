"""Which place a planar scan is at, judged on the floor plans around its trials."""

from dataclasses import replace

import numpy as np

from pit30m_retrieval.localization.refinement.scans.floor_plan import Beams, FloorPlan
from pit30m_retrieval.localization.refinement.scans.pairs import planar
from pit30m_retrieval.localization.refinement.scans.pairs.matching import Matcher
from pit30m_retrieval.localization.refinement.scans.places.confidence import ON_PLAN, plan_features
from pit30m_retrieval.localization.refinement.scans.places.decision import Decision
from pit30m_retrieval.localization.refinement.scans.places.place import Place
from pit30m_retrieval.localization.refinement.scans.places.storeys import like_storeys
from pit30m_retrieval.localization.refinement.scans.places.trials import Candidates, Trial

_APART_PX = 10  # nearer poses are one place
_SLIDES = np.array([-2.1, -1.05, -0.4, 0.4, 1.05, 2.1])  # times that
_STEPS = 10


def decide_on_plans(
    matcher: Matcher,
    beams: Beams,
    candidates: Candidates,
    trials: list[Trial],
    plans: dict[int, FloorPlan],
    height_m: float | None,
) -> Decision:
    """Every peak of every search is a rival. `plans` are by the number of the candidate."""

    def judged(trial: Trial, start: np.ndarray, locked: tuple[float, float] = planar.FREE) -> Trial:
        """The trial's fit becomes its agreement with the plan."""
        if (plan := plans.get(trial.candidate)) is None:
            return trial
        pose = planar.settle(beams.ends, plan.walls, start, locked, _STEPS)
        fit = beams.agreement(plan, pose)[0]
        return replace(trial, match=replace(trial.match, density=plan.walls, pose=pose, fit=fit))

    poses = [judged(trial, start) for trial in trials for start in matcher.peaks_of(trial.match)]
    best = max((one for one in poses if one.candidate in plans), key=lambda one: one.match.fit)
    apart_m, (x, y) = _APART_PX * beams.pixel_m, _loosest_direction(beams, best)
    starts = best.match.pose + np.outer(_SLIDES * apart_m, [x, y, 0])
    slid = [judged(best, start, (x, y)) for start in starts]

    # Other storeys are compared by their frames.
    seen_from = next(trial for trial in trials if trial.candidate == best.candidate)
    on_frame = matcher.finish(replace(seen_from.match, pose=best.match.pose))
    place = Place(matcher, candidates, replace(seen_from, match=on_frame))

    rivals = (one for one in poses + slid if not one.in_plan_with(best, apart_m))
    rival_fit = max((one.match.fit for one in rivals), default=0.0)
    features = plan_features(*beams.agreement(plans[best.candidate], best.match.pose), rival_fit)
    confidence = float(ON_PLAN.probability(features)) / (1 + like_storeys(place, height_m))
    return Decision(best, best.T_world_level, confidence, features, slid)


def _loosest_direction(beams: Beams, trial: Trial) -> np.ndarray:
    xx, xy, yy = planar.slopes(beams.ends, trial.match.density, trial.match.pose)[3:6]
    return np.asarray(np.linalg.eigh([[xx, xy], [xy, yy]])[1][:, 0])
