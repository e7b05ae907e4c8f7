"""Registering one scan to another. It needs no database and no initial guess."""

from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.localization.refinement.scans.pairs.matching import Matcher
from pit30m_retrieval.localization.refinement.scans.places.decision import decide
from pit30m_retrieval.localization.refinement.scans.places.trials import Candidates, Trial
from pit30m_retrieval.localization.refinement.scans.scan import Scan


@dataclass(frozen=True)
class Registration:
    T_target_source: np.ndarray  # (4, 4), between the sensors' axes
    fit: float  # 0 to 1: the share of the structure that the two scans have in common
    confidence: float  # 0 to 1: low if the scans disagree, or another pose fits nearly as well


def register(source: Scan, target: Scan) -> Registration | None:
    """None if either scan is empty, tiny or all ground."""
    if not (source.usable and target.usable):
        return None
    matcher, origin = Matcher(source), np.eye(4)
    alone = Candidates(np.zeros((1, 3)), lambda _: (target, origin), storey_m=np.inf)
    found = decide(matcher, alone, [Trial(0, matcher.match(target), origin)])
    assert found.T_world_sensor is not None
    T_target_source = make_pose(target.R_level_sensor.T, 0) @ found.T_world_sensor
    return Registration(T_target_source, found.trial.match.fit, found.confidence)
