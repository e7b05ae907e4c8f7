"""The places where one query may be: what fusion and tracking work on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA


@dataclass(frozen=True)
class Hypotheses:
    """One for each candidate map frame, best first. Several may name the same place."""

    rows: np.ndarray  # (K,) map rows
    T_world_sensor: np.ndarray  # (K, 4, 4): the registered pose, or else the map frame's
    support: np.ndarray  # (K,) 0 to 1: how well the query fits there, whatever the rivals do
    sigma_m: np.ndarray  # (K,) the horizontal error to expect if the place is right
    registered: np.ndarray  # (K,) mask

    @classmethod
    def none(cls) -> Self:
        empty = np.empty(0)
        return cls(empty.astype(int), np.empty((0, 4, 4)), empty, empty, empty.astype(bool))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = (field.name for field in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def xy(self) -> np.ndarray:
        return self.T_world_sensor[:, :2, 3]

    def take(self, order: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[order] for field in fields(self)))

    def in_axes(self, old: Sensor, new: Sensor) -> Self:
        return replace(self, T_world_sensor=change_axes(self.T_world_sensor, old, new))


@dataclass(frozen=True)
class Verdict:
    hypotheses: Hypotheses  # re-ranked; the first is the answer
    confidence: float  # 0 to 1, that the first is right; low if it has rivals, or can slide
    accepted: bool


def change_axes(T_world_sensor: np.ndarray, old: Sensor, new: Sensor) -> np.ndarray:
    """The (..., 4, 4) poses of another sensor at the same point, facing the same way."""
    if old == new:
        return T_world_sensor
    changed = T_world_sensor.copy()
    changed[..., :3, :3] @= R_LIDAR_CAMERA if new == "image" else R_LIDAR_CAMERA.T
    return changed
