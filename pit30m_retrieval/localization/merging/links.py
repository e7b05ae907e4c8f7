"""Links, which are frames of one submap registered in another, and when several agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pit30m_retrieval.geometry.alignment import align_points, angle_between_deg, move_by, scaling
from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.settings import FROM_CONF, Settings


class MergeSettings(Settings, conf="merge_submaps.merge"):
    partners: PositiveInt = FROM_CONF
    attempts: PositiveInt = FROM_CONF
    checks: PositiveInt = FROM_CONF
    min_links: Annotated[int, Field(ge=2)] = FROM_CONF
    spacing_m: PositiveFloat = FROM_CONF
    tolerance_m: PositiveFloat = FROM_CONF
    tolerance_deg: PositiveFloat = FROM_CONF
    drift_percent: NonNegativeFloat = FROM_CONF
    monocular: bool = FROM_CONF
    step_m: PositiveFloat = FROM_CONF

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if self.min_links > self.checks + 1:
            raise ValueError(
                f"min_links={self.min_links} needs checks={self.min_links - 1} or more"
            )
        if self.monocular and self.min_links < 3:
            raise ValueError("monocular needs min_links=3 or more, as two links fit any scale")
        return self

    def allowed_m(self, travelled_m: float) -> float:
        return self.tolerance_m + self.drift_percent / 100 * travelled_m


@dataclass(frozen=True, eq=False)
class Link:
    row: int  # the frame of the source submap, in the run's table
    match_row: int  # the frame of the target submap that it fits best
    T_source_sensor: np.ndarray
    T_target_sensor: np.ndarray
    scale: float = 1.0  # of the target over the source; one link alone does not show it

    @property
    def T_target_source(self) -> np.ndarray:
        return np.asarray(
            self.T_target_sensor @ scaling(self.scale) @ invert_pose(self.T_source_sensor)
        )

    def misfit(self, T_target_source: np.ndarray) -> tuple[float, float]:
        """Metres and degrees from where this transform would put the frame."""
        moved, found = move_by(T_target_source, self.T_source_sensor), self.T_target_sensor
        metres = np.linalg.norm(moved[:3, 3] - found[:3, 3])
        return float(metres), float(angle_between_deg(moved[:3, :3], found[:3, :3]))

    def agrees_with(self, other: "Link", settings: MergeSettings) -> bool:
        """The further apart the two frames are, the more the submaps may have drifted between."""
        apart_m = other.scale * _apart(self.T_source_sensor, other.T_source_sensor)
        metres, degrees = self.misfit(other.T_target_source)
        return metres <= settings.allowed_m(apart_m) and degrees <= settings.tolerance_deg

    def scale_with(self, other: "Link") -> float:
        """The distance between two different frames in the target, over that in the source."""
        in_target = _apart(self.T_target_sensor, other.T_target_sensor)
        return in_target / _apart(self.T_source_sensor, other.T_source_sensor)


@dataclass(frozen=True, eq=False)
class Merge:
    """Two submaps, with the links that agree on how they lie to each other."""

    source: int
    target: int
    links: Sequence[Link]
    tried: int  # frames that were registered, or failed to be
    lever_m: float  # an error of one radian weighs as much as this distance

    @property
    def scale(self) -> float:
        return self.links[0].scale

    def anchors(self) -> tuple[np.ndarray, np.ndarray]:
        """The same (K, 3) points in the source and in the target: a cross around each link."""
        cross = np.vstack([np.eye(3), -np.eye(3)]) * self.lever_m
        poses = np.array([(link.T_source_sensor, link.T_target_sensor) for link in self.links])
        crosses = np.array([cross / self.scale, cross])
        points = crosses @ poses[..., :3, :3].swapaxes(-1, -2) + poses[..., None, :3, 3]
        return points[:, 0].reshape(-1, 3), points[:, 1].reshape(-1, 3)

    @property
    def T_target_source(self) -> np.ndarray:
        in_source, in_target = self.anchors()
        fit = align_points(self.scale * in_source, in_target)
        return np.asarray(make_pose(fit.rotation, fit.translation) @ scaling(self.scale))


def _apart(pose: np.ndarray, other: np.ndarray) -> float:
    return float(np.linalg.norm(pose[:3, 3] - other[:3, 3]))
