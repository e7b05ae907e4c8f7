"""The places where one query may be: what fusion and tracking work on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA

_LEVER_M = 10.0  # about how far away the structure is that fixes a registered pose
_ANY_TURN_RAD = np.pi / np.sqrt(3)  # the sigma of an angle of which nothing is known
_FROM_SIGMA: Any = None


@dataclass(frozen=True)
class Hypotheses:
    """One for each candidate map frame, best first. Several may name the same place."""

    rows: np.ndarray  # (K,) map rows
    T_world_sensor: np.ndarray  # (K, 4, 4): the registered pose, or else the map frame's
    support: np.ndarray  # (K,) 0 to 1: how well the query fits there, whatever the rivals do
    sigma_m: np.ndarray  # (K,) the horizontal error to expect if the place is right
    registered: np.ndarray  # (K,) mask
    # (K, 6, 6) over x, y, z and the turns about the world's x, y, z, in metres and radians. It is
    # made from `sigma_m` if not given, and does not follow later changes to that.
    covariance: np.ndarray = field(default=_FROM_SIGMA)

    def __post_init__(self) -> None:
        if self.covariance is None:
            object.__setattr__(self, "covariance", round_covariance(self.sigma_m, self.registered))

    @classmethod
    def none(cls) -> Self:
        empty = np.empty(0)
        return cls(empty.astype(int), np.empty((0, 4, 4)), empty, empty, empty.astype(bool))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = (column.name for column in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def xy(self) -> np.ndarray:
        return self.T_world_sensor[:, :2, 3]

    @property
    def horizontal_sigma_m(self) -> np.ndarray:
        """(K,) the radius of a circle as large, in the mean square, as the one-sigma ellipse."""
        return np.asarray(np.sqrt((self.covariance[:, 0, 0] + self.covariance[:, 1, 1]) / 2))

    def take(self, order: np.ndarray) -> Self:
        return type(self)(*(getattr(self, column.name)[order] for column in fields(self)))

    def in_axes(self, old: Sensor, new: Sensor) -> Self:
        return replace(self, T_world_sensor=change_axes(self.T_world_sensor, old, new))


@dataclass(frozen=True)
class Verdict:
    hypotheses: Hypotheses  # re-ranked; the first is the answer
    confidence: float  # the probability that the first is the right place, however exact
    accepted: bool
    problem: str | None = None  # the cause, where the input is at fault


def round_covariance(sigma_m: np.ndarray, registered: np.ndarray) -> np.ndarray:
    """(K, 6, 6), alike in all directions. A map frame's orientation says little of the query's."""
    sigma_rad = np.where(registered, sigma_m / _LEVER_M, _ANY_TURN_RAD)
    sigmas = np.repeat(np.column_stack([sigma_m, sigma_rad]), 3, axis=1)
    return np.asarray(sigmas[:, :, None] ** 2 * np.eye(6))


def change_axes(T_world_sensor: np.ndarray, old: Sensor, new: Sensor) -> np.ndarray:
    """The (..., 4, 4) poses of another sensor at the same point, facing the same way."""
    if old == new:
        return T_world_sensor
    changed = T_world_sensor.copy()
    changed[..., :3, :3] @= R_LIDAR_CAMERA if new == "image" else R_LIDAR_CAMERA.T
    return changed
