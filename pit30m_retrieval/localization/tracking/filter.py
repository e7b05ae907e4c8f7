"""A causal particle filter over a drive: the answer is the place that the past leads to."""

from dataclasses import replace

import numpy as np
from pydantic import NonNegativeInt

from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.evidence.places import Places
from pit30m_retrieval.localization.evidence.view import View
from pit30m_retrieval.localization.map.map_scale import SMALLEST_PLACE_M
from pit30m_retrieval.localization.map.routes import Routes
from pit30m_retrieval.localization.tracking.answer import likeliest_place
from pit30m_retrieval.localization.tracking.familiarity import Familiarity
from pit30m_retrieval.localization.tracking.motion import Motion, MotionReader
from pit30m_retrieval.localization.tracking.particles import Particles, complex_noise, draw_evenly
from pit30m_retrieval.localization.tracking.record import DriveRecord
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

_PARTICLES, _BIRTHS = 1200, 400
_STANDING_ONE_IN = 4  # of the particles, while the view repeats
_MOVED = 0.005  # the chance, at each frame, that the past says nothing about the present


class TrackSettings(Settings, conf="_localizing.track"):
    enabled: bool = FROM_CONF
    min_confidence: Share = FROM_CONF
    seed: NonNegativeInt = FROM_CONF


class TrackFilter:
    """Follows one drive. Give it the frames in order.

    What the particles' weights lack of 1 is the probability of being lost.
    """

    def __init__(self, settings: TrackSettings) -> None:
        self.settings = settings
        self._rng = np.random.default_rng(settings.seed)
        self._reader = MotionReader()
        self._routes: Routes | None = None
        self._view: View | None = None
        self._belief = Particles.start(np.empty(0), np.empty(0, complex), 1, self._rng)
        self._familiar, self._record = Familiarity(), DriveRecord()
        self._before_view = self._belief, self._familiar
        self._last = Hypotheses.none()  # the last answer that a frame named, turned by the odometry

    def update(
        self,
        verdict: Verdict,
        timestamp_s: float | None = None,
        T_odometry_sensor: np.ndarray | None = None,
        view: View | None = None,
        routes: Routes | None = None,
    ) -> Verdict:
        """The first hypothesis of the result is the answer; a prediction has the row -1.

        A pose that is registered and accepted is never overruled.
        """
        found = verdict.hypotheses
        motion = self._reader.read(found, timestamp_s, T_odometry_sensor)
        sure_alone = verdict.accepted
        verified = sure_alone and bool(found.registered[:1].any())
        repeated = view is not None and view.repeats(self._view) and not verified
        if repeated:  # it takes the place of the earlier one, and so counts only once
            self._belief, self._familiar = self._before_view
        self._predict(motion, repeated, routes)
        self._before_view = self._belief, self._familiar
        self._view = self._view if repeated else None if verified else view

        places = Places.of(replace(verdict, confidence=1) if verified else verdict, self._place_m)
        self._correct(places if verified else self._familiar.discount(found.rows, places), found)
        self._familiar = self._familiar.after(found.rows, places)
        if not len(self._belief):
            return verdict
        if not verified:
            ranked, confidence = likeliest_place(self._belief, places, found, self._last)
            if (
                len(found)
                and motion.step is None
                and not sure_alone
                and self._record.expects_better()
            ):
                confidence = min(confidence, places.of_place(ranked.xy[:1] @ [1, 1j]).item())
            accepted = confidence > 0 and confidence >= self.settings.min_confidence
            verdict = Verdict(ranked, confidence, accepted, verdict.problem)
        if len(found):
            self._record.add(sure_alone, verdict.accepted)
        if verdict.hypotheses.rows[0] >= 0 or not len(self._last):
            self._last = verdict.hypotheses.take(np.arange(1))
        if verdict.accepted and verdict.hypotheses.registered[0]:
            self._pin(self._last, verified)
        return verdict

    @property
    def _place_m(self) -> float:
        return self._routes.place_m if self._routes else SMALLEST_PLACE_M

    def _predict(self, motion: Motion, repeated: bool, routes: Routes | None) -> None:
        belief = self._belief
        if routes is not None and routes is not self._routes:
            self._routes, belief = routes, replace(belief, arc_m=np.full(len(belief), np.nan))
        if motion.R_before_after is not None:
            self._last.T_world_sensor[:, :3, :3] @= motion.R_before_after
        frames = np.full(len(belief), motion.frames)
        if repeated:  # the vehicle stands, or its view changes slowly
            frames[::_STANDING_ONE_IN] = 0
        else:
            belief = replace(belief, weight=belief.weight * (1 - _MOVED) ** max(motion.frames, 1))
        if motion.step is None:
            self._belief = belief.coast(self._routes, self._place_m, frames, self._rng)
        else:
            self._belief = belief.drive(motion.step, motion.frames, self._place_m, self._rng)

    def _correct(self, places: Places, found: Hypotheses) -> None:
        prior = self._belief
        lost = max(1 - prior.weight.sum(), 0)
        belief = replace(prior, weight=prior.weight * places.likelihood(prior.position))
        total = lost + belief.weight.sum()
        if (named := places.probability.sum()) > 0:
            belief = belief.plus(self._births(lost * named, places, found))
        belief = replace(belief, weight=belief.weight / total).take(belief.weight > 1e-30)
        self._belief = belief.resampled(_PARTICLES, self._rng) if len(belief) else belief

    def _births(self, weight: float, places: Places, found: Hypotheses) -> Particles:
        """Where a vehicle that was lost may be now. Three in four go the way that the map did."""
        origin, rng = draw_evenly(places.probability, _BIRTHS), self._rng
        named = places.position[origin]
        position = named + found.horizontal_sigma_m[origin] * complex_noise(_BIRTHS, rng)
        born = Particles.start(np.full(_BIRTHS, weight / _BIRTHS), position, self._place_m, rng)
        born = replace(born, alignment=self._reader.alignments(found)[origin])
        return born.on_routes(self._routes, named, forward=rng.random(_BIRTHS) < 0.5)

    def _pin(self, answer: Hypotheses, verified: bool) -> None:
        """Particles are coarser than a registered pose, so those of its place move onto it."""
        belief, pinned = self._belief, complex(*answer.xy[0])
        near = np.abs(belief.position - pinned) <= self._place_m
        weight = belief.weight
        if verified and near.any():
            weight = near * weight / weight[near].sum()
        noise = answer.horizontal_sigma_m[0] * complex_noise(len(belief), self._rng)
        self._belief = replace(
            belief,
            weight=weight,
            position=np.where(near, pinned + noise, belief.position),
            alignment=np.where(near, self._reader.alignments(answer)[0], belief.alignment),
        ).on_routes(self._routes, np.where(near, pinned, np.nan))
