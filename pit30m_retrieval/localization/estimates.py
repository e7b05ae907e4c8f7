"""What the localizer answers, for one frame and for many."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum

import numpy as np

from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, yaw_of
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.evidence.view import View
from pit30m_retrieval.localization.map.routes import Routes

PROBLEM_PREFIX = "problem: "  # of a count's name
_PROBLEMS_COUNTED = 5


class Outcome(StrEnum):
    MATCHED = "matched"
    EMPTY_NEIGHBOURHOOD = "empty_neighbourhood"  # no map frame near the fix, or no fix
    GLOBAL_FALLBACK = "global_fallback"  # the same, but answered from the whole map
    UNREADABLE = "unreadable"


@dataclass(frozen=True)
class Estimate:
    """One frame's pose in the map's coordinates. What is not known is NaN."""

    x: float
    y: float
    yaw_deg: float
    T_world_sensor: np.ndarray
    match_index: int  # the map frame's row, or -1
    confidence: float  # the probability that this is the right place
    accepted: bool
    outcome: str
    registered: bool  # whether geometry gave the pose; otherwise it is a map frame's
    sensor: Sensor  # whose axes the pose is in
    hypotheses: Hypotheses = field(repr=False)
    problem: str | None = None  # the cause, where the input is at fault
    # (6, 6) of the pose if the place is right: x, y, z, and turns about the world's x, y, z.
    covariance: np.ndarray = field(default_factory=lambda: np.full((6, 6), np.nan), repr=False)
    view: View | None = field(default=None, repr=False)
    routes: Routes | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        verdict: Verdict,
        sensor: Sensor,
        outcome: str,
        view: View | None = None,
        routes: Routes | None = None,
    ) -> "Estimate":
        estimates = Estimates.unanswered(1, 1, Outcome(outcome))
        estimates.adopt(0, verdict)
        return replace(estimates.one(0, sensor, routes), view=view)

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.hypotheses, self.confidence, self.accepted, self.problem)

    @property
    def xy(self) -> np.ndarray:
        return np.array([self.x, self.y])


@dataclass(frozen=True)
class Estimates:
    """One row a query."""

    T_world_sensor: np.ndarray  # (Q, 4, 4), NaN where there is no answer
    candidates: np.ndarray  # (Q, K) map rows, best first, -1 for none
    distances: np.ndarray  # (Q, K) between descriptors
    confidence: np.ndarray
    accepted: np.ndarray
    outcome: np.ndarray  # of `Outcome` values
    registered: np.ndarray
    source: np.ndarray  # in a fusion, the localizer whose map the candidates are from
    hypotheses: np.ndarray  # of `Hypotheses`, which are empty where nothing has asked for them
    problem: np.ndarray  # of text or None
    covariance: np.ndarray  # (Q, 6, 6)
    contrast: np.ndarray  # how much nearer the best descriptor is than a typical one of the map
    view: np.ndarray  # of `View` or None

    @classmethod
    def unanswered(cls, count: int, candidates: int, outcome: Outcome) -> "Estimates":
        return cls(
            T_world_sensor=np.full((count, 4, 4), np.nan),
            candidates=np.full((count, candidates), -1),
            distances=np.full((count, candidates), np.inf),
            confidence=np.zeros(count),
            accepted=np.zeros(count, dtype=bool),
            outcome=np.full(count, outcome.value, dtype=object),
            registered=np.zeros(count, dtype=bool),
            source=np.zeros(count, dtype=int),
            hypotheses=np.full(count, Hypotheses.none(), dtype=object),
            problem=np.full(count, None, dtype=object),
            covariance=np.full((count, 6, 6), np.nan),
            contrast=np.ones(count),
            view=np.full(count, None, dtype=object),
        )

    @property
    def xy(self) -> np.ndarray:
        return self.T_world_sensor[:, :2, 3]

    def yaw_deg(self, sensor: Sensor) -> np.ndarray:
        rotations = self.T_world_sensor[:, :3, :3]
        return np.degrees(yaw_of(rotations @ R_LIDAR_CAMERA.T if sensor == "image" else rotations))

    def counts(self) -> dict[str, int]:
        outcomes = {
            outcome.value: int((self.outcome == outcome.value).sum()) for outcome in Outcome
        }
        flags = {"accepted": int(self.accepted.sum()), "registered": int(self.registered.sum())}
        problems = Counter(filter(None, self.problem)).most_common(_PROBLEMS_COUNTED)
        return flags | outcomes | {PROBLEM_PREFIX + text: count for text, count in problems}

    def refuse(self, problem: str) -> None:
        """Keep the guesses. With no confidence, they are no evidence to fusion or tracking."""
        self.confidence[:], self.accepted[:], self.problem[:] = 0, False, problem

    def put(self, rows: np.ndarray | Sequence[int], others: "Estimates") -> None:
        for column in fields(self):
            getattr(self, column.name)[rows] = getattr(others, column.name)

    def take(self, rows: np.ndarray) -> "Estimates":
        return Estimates(*(getattr(self, column.name)[rows] for column in fields(self)))

    def verdict(self, row: int) -> Verdict:
        confidence, accepted = float(self.confidence[row]), bool(self.accepted[row])
        return Verdict(self.hypotheses[row], confidence, accepted, self.problem[row])

    def adopt(self, row: int, verdict: Verdict) -> None:
        """Answer with the verdict's first hypothesis, and rank the candidates as it does."""
        found, self.problem[row] = verdict.hypotheses, verdict.problem
        if not len(found):
            return
        distance_of = dict(zip(self.candidates[row], self.distances[row], strict=True))
        ranked = dict.fromkeys([*found.rows[found.rows >= 0], *self.candidates[row]])
        depth = self.candidates.shape[1]
        self.candidates[row] = [*ranked, *[-1] * depth][:depth]
        self.distances[row] = [distance_of.get(kept, np.inf) for kept in self.candidates[row]]
        self.T_world_sensor[row] = found.T_world_sensor[0]
        self.covariance[row] = found.covariance[0]
        self.registered[row] = found.registered[0]
        self.confidence[row], self.accepted[row] = verdict.confidence, verdict.accepted
        self.hypotheses[row] = found

    def one(self, row: int, sensor: Sensor, routes: Routes | None = None) -> Estimate:
        return Estimate(
            x=float(self.xy[row, 0]),
            y=float(self.xy[row, 1]),
            yaw_deg=float(self.yaw_deg(sensor)[row]),
            T_world_sensor=self.T_world_sensor[row],
            match_index=int(self.candidates[row, 0]),
            confidence=float(self.confidence[row]),
            accepted=bool(self.accepted[row]),
            outcome=self.outcome[row],
            registered=bool(self.registered[row]),
            sensor=sensor,
            hypotheses=self.hypotheses[row],
            problem=self.problem[row],
            covariance=self.covariance[row],
            view=self.view[row],
            routes=routes,
        )
