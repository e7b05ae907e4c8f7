"""The tracker's motion model: weighted guesses of where the vehicle is, and how they move on."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pit30m_retrieval.localization.map.routes import Routes

# Chosen on the sets that docs/explanation/tracking.md names.
_STEP_PLACES = 0.4  # the median of an unknown step, which is log-normal: one map spacing
_UNSTEADINESS = (0.02, 1.2)  # the log-uniform range of a drive's noise, as a share of its step
_LASTING = 0.25  # of that noise stays in the speed
_ODOMETRY_SHARE = 0.1  # of that noise is left when the step is measured
_MANOEUVRE, _TURN_OFF = 0.04, 0.1  # a frame's chance of a new speed; and then, of a new course
_JUNCTION = 0.15  # a frame's chance to take whichever route passes nearby

Rng = np.random.Generator


@dataclass(frozen=True)
class Particles:
    """Positions and directions are complex numbers."""

    weight: np.ndarray
    position: np.ndarray
    course: np.ndarray  # the direction of travel, of length 1
    step_m: np.ndarray  # in the usual time between frames
    unsteadiness: np.ndarray
    arc_m: np.ndarray  # where on the routes; NaN off them
    alignment: np.ndarray  # takes a step of the odometry into the world; NaN until one is known

    @classmethod
    def start(cls, weight: np.ndarray, position: np.ndarray, place_m: float, rng: Rng) -> Self:
        """Nothing is known of their motion."""
        count, (low, high) = len(weight), np.log(_UNSTEADINESS)
        return cls(
            weight,
            position,
            course=np.exp(2j * np.pi * rng.random(count)),
            step_m=_STEP_PLACES * place_m * rng.lognormal(size=count),
            unsteadiness=np.exp(rng.uniform(low, high, count)),
            arc_m=np.full(count, np.nan),
            alignment=np.full(count, np.nan, complex),
        )

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    def plus(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return type(self)(*map(np.concatenate, pairs))

    def resampled(self, count: int, rng: Rng) -> Self:
        """Drawn by the root of their weight, so that an unlikely place keeps some particles."""
        root = np.sqrt(self.weight)
        drawn = draw_evenly(root, count, rng.random())
        weight = root[drawn] * (self.weight.sum() / root[drawn].sum())
        return replace(self.take(drawn), weight=weight)

    def on_routes(
        self, routes: Routes | None, aim: np.ndarray, forward: np.ndarray | bool = False
    ) -> Self:
        """Join the route nearest to `aim`, unless that is NaN.

        They go along it in the direction nearer their own, or the map's where `forward` is set.
        """
        if routes is None:
            return self
        arc_m, course = self.arc_m.copy(), self.course.copy()
        rows = np.flatnonzero(np.isfinite(aim))
        joined_m = routes.join(self.position[rows], aim[rows])
        rows, joined_m = rows[np.isfinite(joined_m)], joined_m[np.isfinite(joined_m)]
        arc_m[rows], _, tangent = routes.follow(joined_m, 0.0)
        forward = np.broadcast_to(forward, len(self))[rows]
        course[rows] = tangent * np.where(forward, 1, _sense(course[rows], tangent))
        return replace(self, arc_m=arc_m, course=course)

    def coast(self, routes: Routes | None, place_m: float, frames: np.ndarray, rng: Rng) -> Self:
        """Go on for this many usual frames: along the route, or else roughly straight."""
        count = len(self)
        moved = self.take(np.arange(count))
        changing = np.flatnonzero(rng.random(count) < _MANOEUVRE)
        new = self.start(self.weight[changing], self.position[changing], place_m, rng)
        moved.step_m[changing], moved.unsteadiness[changing] = new.step_m, new.unsteadiness
        turning = changing[rng.random(len(changing)) < _TURN_OFF]
        moved.course[turning], moved.arc_m[turning] = new.course[: len(turning)], np.nan
        aim = moved.position + _STEP_PLACES * place_m * complex_noise(count, rng)
        moved = moved.on_routes(routes, np.where(rng.random(count) < _JUNCTION, aim, np.nan))

        trend, jitter, turn = moved.unsteadiness * rng.standard_normal((3, count))
        step_m = moved.step_m * np.exp(_LASTING * trend)
        distance_m = step_m * frames * np.exp(jitter)
        course = moved.course * np.exp(1j * turn)
        position, arc_m = moved.position + course * distance_m, moved.arc_m
        if routes is not None and (on := np.isfinite(arc_m)).any():
            sense = _sense(moved.course[on], routes.follow(arc_m[on], 0.0)[2])
            arc_m[on], position[on], tangent = routes.follow(arc_m[on], sense * distance_m[on])
            course[on] = sense * tangent
        return replace(moved, position=position, course=course, step_m=step_m, arc_m=arc_m)

    def drive(self, step: complex, frames: float, place_m: float, rng: Rng) -> Self:
        """Take a horizontal step of the odometry, which needs no route."""
        if step == 0:
            return self
        guess = self.course * np.exp(1j * self.unsteadiness * rng.standard_normal(len(self)))
        alignment = np.where(np.isnan(self.alignment), guess * abs(step) / step, self.alignment)
        # Drift grows with the way that is covered, not with the number of frames.
        drift = _ODOMETRY_SHARE * self.unsteadiness * min(abs(step) / place_m, 1) ** 0.5
        alignment *= np.exp(drift * complex_noise(len(self), rng))
        return replace(
            self,
            position=self.position + alignment * step,
            course=alignment * step / np.abs(alignment * step),
            step_m=np.abs(alignment * step) / frames,
            arc_m=np.full(len(self), np.nan),
            alignment=alignment,
        )


def draw_evenly(weight: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """Indices, each about as often as its share of the weight says (systematic sampling)."""
    cumulative = np.cumsum(weight)
    return np.searchsorted(cumulative, (offset + np.arange(count)) / count * cumulative[-1])


def complex_noise(count: int, rng: Rng) -> np.ndarray:
    return np.asarray(rng.standard_normal(count) + 1j * rng.standard_normal(count))


def _sense(course: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    return np.where((course / tangent).real < 0, -1.0, 1.0)
