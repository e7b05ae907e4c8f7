"""Training-time changes to raw readings, so that they suit every encoder of a sensor."""

from typing import Annotated

import numpy as np
from PIL import Image
from pydantic import Field, NonNegativeFloat

from pit30m_retrieval.datamodules.views.photographs import relight
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.geometry.poses import rotation_from_yaw
from pit30m_retrieval.settings import FROM_CONF, Settings, Share


class Augmentation(Settings, conf="train.augment"):
    """All off by default: the paper names none, and shifts blur what it learns to tell apart."""

    # Shared by a tuple's frames, which makes a new place of an old one.
    mirror: bool = FROM_CONF
    tuple_yaw_deg: NonNegativeFloat = FROM_CONF
    # Drawn for each sweep.
    yaw_deg: NonNegativeFloat = FROM_CONF
    any_yaw_share: Share = FROM_CONF
    shift_m: NonNegativeFloat = FROM_CONF
    drop_share: Annotated[float, Field(ge=0, lt=1)] = FROM_CONF
    blind_sector_deg: Annotated[float, Field(ge=0, le=180)] = FROM_CONF
    # Drawn for each image.
    colour: Share = FROM_CONF
    crop_share: Annotated[float, Field(ge=0, lt=1)] = FROM_CONF

    def apply(
        self, reading: np.ndarray, sensor: Sensor, tuple_seed: int, frame_seed: int
    ) -> np.ndarray:
        shared, own = np.random.default_rng(tuple_seed), np.random.default_rng(frame_seed)
        mirrored = self.mirror and shared.random() < 0.5
        if sensor == "image":
            image = self._recolour(self._crop(reading, own), own)
            return np.ascontiguousarray(image[:, ::-1]) if mirrored else image
        yaw_deg = 180.0 if own.random() < self.any_yaw_share else self.yaw_deg
        turn_deg = shared.uniform(-1, 1) * self.tuple_yaw_deg + own.uniform(-1, 1) * yaw_deg
        if not (turn_deg or mirrored or self.shift_m):
            return self._thin(reading, own)
        linear = np.eye(4, dtype=np.float32)
        linear[:3, :3] = rotation_from_yaw(np.radians(turn_deg)) * [1, -1 if mirrored else 1, 1]
        points: np.ndarray = self._thin(reading, own) @ linear.T
        points[:, :2] += own.uniform(-self.shift_m, self.shift_m, 2)
        return points

    def _thin(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Drop points at random, and a sector as a passing lorry would."""
        if not self.drop_share and not self.blind_sector_deg:
            return points
        kept = rng.random(len(points), dtype=np.float32) >= rng.uniform(0, self.drop_share)
        bearing = np.arctan2(points[:, 1], points[:, 0]) + rng.uniform(0, 2 * np.pi)
        kept &= bearing % (2 * np.pi) >= np.radians(rng.uniform(0, self.blind_sector_deg))
        return points[kept] if kept.any() else points

    def _crop(self, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        size = np.array(image.shape[:2])
        height, width = np.ceil(size * (1 - rng.uniform(0, self.crop_share))).astype(int)
        top, left = rng.integers(0, size - (height, width) + 1)
        return image[top : top + height, left : left + width]

    def _recolour(self, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.colour:
            return image
        return np.asarray(relight(Image.fromarray(image), self.colour, rng))
