"""Synthetic views of a LiDAR map: a scan as another sensor would see it from another pose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat

from pit30m_retrieval.geometry.ground import is_flat
from pit30m_retrieval.geometry.sight import is_way_clear, look, outside, visible
from pit30m_retrieval.models.preprocessing.polar_image import reach_m
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

# A scan's points and its T_frame_scan.
PosedScan = tuple[np.ndarray, np.ndarray]
_Angle = Annotated[float, Field(gt=0, le=360)]

_ATTEMPTS = 12
_MIN_KEPT_SHARE = 0.03  # of the scan's points: with fewer, a view shows no place
_MIN_MERGED_SHARE = 0.4  # of the usual count: with fewer, no neighbour faced this way
_CLEARANCE_RANGES = 0.02
_FAR_FACTOR = 3


@dataclass(frozen=True)
class ViewScale:
    """The sizes of a map, so that one preset serves a room and a city."""

    reach_m: float  # 95% of the points are nearer
    spacing_m: float  # the median distance between consecutive frames
    field_of_view_deg: float

    @classmethod
    def measure(cls, scans: Sequence[np.ndarray], spacing_m: float) -> "ViewScale":
        """From a few dozen scans spread over the map."""
        bearings = [np.sort(np.arctan2(scan[:, 1], scan[:, 0])) for scan in scans]
        gaps = [np.diff(each, append=each[0] + 2 * np.pi).max() for each in bearings]
        field_of_view_deg = 360 - np.degrees(np.median(gaps))
        return cls(reach_m(scans), spacing_m, float(field_of_view_deg))

    @property
    def step_m(self) -> float:
        """The distance at which two views begin to count as different places."""
        return max(self.reach_m / 30, self.spacing_m / 2)

    @property
    def neighbour_radius_m(self) -> float:
        return max(self.reach_m / 4, 3 * self.spacing_m)

    @property
    def needs_neighbours(self) -> bool:
        return self.field_of_view_deg < 300


class LidarViews(Settings, conf="train.views"):
    """Each `_share` is the chance of that change. Chosen on KITTI 00 and NCLT's map frames."""

    shift_steps: NonNegativeFloat = FROM_CONF
    far_share: Share = FROM_CONF
    tilt_deg: NonNegativeFloat = FROM_CONF
    narrow_share: Share = FROM_CONF
    narrow_deg: tuple[_Angle, _Angle] = FROM_CONF
    merged_share: Share = FROM_CONF
    few_beams_share: Share = FROM_CONF
    max_dropped: Annotated[float, Field(ge=0, lt=1)] = FROM_CONF
    max_occlusion: Share = FROM_CONF

    def draw(
        self,
        points: np.ndarray,
        rng: np.random.Generator,
        scale: ViewScale,
        neighbours: Sequence[PosedScan] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """A view's (N, 4) points with N > 0, and its pose `T_frame_view`.

        `neighbours` fill in what a narrow sensor would have seen had it faced another way.
        A scan that allows no view is returned as it is.
        """
        flat = is_flat(points)
        for _ in range(_ATTEMPTS):
            T_frame_view = self._pose(rng, scale, flat)
            goal = T_frame_view[:3, 3].copy()
            if not is_way_clear(points, goal, _CLEARANCE_RANGES * scale.reach_m):
                continue
            T_view_frame, width_deg = np.linalg.inv(T_frame_view), self._width_deg(rng)
            if neighbours and rng.random() < self.merged_share:
                width_deg = min(width_deg, scale.field_of_view_deg)
                usual_count = len(points) * width_deg / scale.field_of_view_deg
                scans = [(points, np.eye(4)), *neighbours]
                seen = _merge(scans, T_view_frame, width_deg, flat, rng)
                if len(seen) < _MIN_MERGED_SHARE * usual_count:
                    continue
                kept_share = min(usual_count / len(seen), 1)
            else:
                seen, kept_share = look(points, T_view_frame, width_deg), 1
            if len(seen):
                seen = self._degrade(seen, kept_share, flat, rng)
            if len(seen) > _MIN_KEPT_SHARE * len(points):
                # The cut faces +x, so a last turn keeps an encoder from relying on that.
                T_turned_view = _turn(rng.uniform(0, 2 * math.pi))
                return look(seen, T_turned_view, 360.0), T_frame_view @ T_turned_view.T
        return points, np.eye(4)

    def _pose(self, rng: np.random.Generator, scale: ViewScale, flat: bool) -> np.ndarray:
        x, y, z, roll, pitch = rng.standard_normal(5).tolist()
        shift_m = self.shift_steps * scale.step_m
        if rng.random() < self.far_share:
            shift_m *= _FAR_FACTOR
        pose = _turn(rng.uniform(0, 2 * math.pi))
        pose[:2, 3] = x * shift_m, y * shift_m
        if not flat:
            tilt_rad = math.radians(self.tilt_deg)
            pose = pose @ _turn(roll * tilt_rad, 1, 2) @ _turn(pitch * tilt_rad, 2, 0)
            pose[2, 3] = z * shift_m / 10
        return pose

    def _width_deg(self, rng: np.random.Generator) -> float:
        low, high = self.narrow_deg
        return low * (high / low) ** rng.random() if rng.random() < self.narrow_share else 360.0

    def _degrade(
        self, points: np.ndarray, kept_share: float, flat: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Drop points at random, a patch as if a car had left, and sometimes most beams."""
        kept_share *= 1 - self.max_dropped * rng.random()
        kept = rng.random(len(points), np.float32) < kept_share
        centre = points[int(rng.random() * len(points)), :2]
        kept &= outside(points, centre, rng.random() * self.max_occlusion * math.hypot(*centre))
        if not flat and rng.random() < self.few_beams_share:
            kept &= _on_few_beams(points, rng)
        return points.compress(kept, axis=0)


def _merge(
    scans: Sequence[PosedScan],
    T_view_frame: np.ndarray,
    width_deg: float,
    flat: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    # About two scans' worth of points is enough to tell what is hidden. Planar scans have few.
    stride = 1 if flat else (len(scans) + 1) // 2
    first = int(rng.random() * stride)
    parts = [look(scan[first::stride], T_view_frame @ pose, width_deg) for scan, pose in scans]
    return visible(np.concatenate(parts))


def _turn(angle_rad: float, first: int = 0, second: int = 1) -> np.ndarray:
    """The pose that turns the first axis towards the second."""
    pose = np.eye(4)
    pose[first, first] = pose[second, second] = math.cos(angle_rad)
    pose[second, first], pose[first, second] = math.sin(angle_rad), -math.sin(angle_rad)
    return pose


def _on_few_beams(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mask of bands of elevation 1-4 degrees apart, up to 10-30 degrees from level."""
    x, y, z = points[:, :3].T
    elevation_deg = np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))
    beam = elevation_deg / rng.uniform(1, 4) + rng.random()
    on_beam: np.ndarray = beam - np.floor(beam) < 0.4
    return on_beam & (np.abs(elevation_deg) < rng.uniform(10, 30))
