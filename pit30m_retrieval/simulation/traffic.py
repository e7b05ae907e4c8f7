"""Parked and moving vehicles, and people on the pavements."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.shapes import SHAPE, Form, Material, shape
from pit30m_retrieval.simulation.streets import KERB_M, LANE_CENTRE_M, PARKING_CENTRE_M, Roadside

_PAINTS = (
    *((0.75, 0.75, 0.75), (0.35, 0.36, 0.38), (0.03, 0.03, 0.035), (0.45, 0.03, 0.03)),
    *((0.03, 0.09, 0.33), (0.7, 0.5, 0.05), (0.05, 0.18, 0.1), (0.12, 0.12, 0.13)),
)
_GLASS, _TYRE = (0.015, 0.02, 0.025), (0.015, 0.015, 0.015)
_PARKING_BAY_M = 6.2
_CLEARANCE_M = np.array([6.0, 2.0])  # along and across a lane, between a vehicle and the sensors


class Traffic:
    def __init__(self, city: City, density: float, seed: int) -> None:
        rng = np.random.default_rng([city.seed, seed])
        self._block_m = city.block_m
        still: list[tuple] = []
        moving: list[tuple] = []
        lanes: list[tuple] = []
        for side in city.roadsides:
            for bay_m in np.arange(KERB_M + 8, city.block_m - KERB_M - 7, _PARKING_BAY_M):
                if rng.random() < 0.8 * density:
                    still += _vehicle(side, bay_m + rng.uniform(-0.5, 0.5), PARKING_CENTRE_M, rng)
            for _ in range(rng.poisson(4 * density)):
                still += _person(side, rng.uniform(KERB_M + 1, city.block_m - KERB_M - 1), rng)
            speed_m_s = rng.uniform(5, 11)
            for start_m in np.arange(0, city.block_m - 10, 20) + rng.uniform(0, city.block_m):
                if rng.random() < 0.4 * density:
                    parts = list(_vehicle(side, 0, LANE_CENTRE_M, rng))
                    lane = (*side.at(0, LANE_CENTRE_M, 0)[:2], *side.along, start_m, speed_m_s)
                    moving += parts
                    lanes += [lane] * len(parts)
        self._still, self._moving = np.array(still, dtype=SHAPE), np.array(moving, dtype=SHAPE)
        self._still["transient"] = self._moving["transient"] = True
        self._lanes = np.array(lanes).reshape(-1, 6)

    def shapes(self, time_s: float, sensor_xy: np.ndarray) -> list[np.ndarray]:
        """The `SHAPE` arrays of this moment. Each moving vehicle repeats one block's length."""
        entry_xy, heading, start_m, speed_m_s = np.split(self._lanes, [2, 4, 5], axis=1)
        travel = heading * ((start_m + speed_m_s * time_s) % self._block_m)
        moved = self._moving.copy()
        moved["low"][:, :2] += travel
        moved["high"][:, :2] += travel
        # Nobody steers round the sensors, so a vehicle that would run into them is left out.
        clearance_m = np.where(heading[:, :1] != 0, _CLEARANCE_M, _CLEARANCE_M[::-1])
        is_clear = (np.abs(entry_xy + travel - sensor_xy) > clearance_m).any(axis=1)
        return [self._still, moved[is_clear]]


def _vehicle(
    side: Roadside, along_m: float, out_m: float, rng: np.random.Generator
) -> Iterator[tuple]:
    def at(ahead_m: float, right_m: float, up_m: float) -> tuple[float, float, float]:
        return side.at(along_m + ahead_m, out_m + right_m, up_m)

    paint = _PAINTS[rng.integers(len(_PAINTS))]
    is_van = rng.random() < 0.2
    half_m = 2.6 if is_van else rng.uniform(1.9, 2.3)
    waist_m, roof_m = (1.2, 1.9) if is_van else (0.9, rng.uniform(1.35, 1.55))
    rear_m, front_m = 0.7 - half_m, half_m - (0.6 if is_van else 1.3)
    yield shape(at(-half_m, -0.88, 0.28), at(half_m, 0.88, waist_m), Material.GLOSSY, paint)
    yield shape(at(rear_m, -0.76, waist_m), at(front_m, 0.76, roof_m), Material.GLOSSY, _GLASS)
    roof = at(rear_m, -0.77, roof_m), at(front_m, 0.77, roof_m + 0.07)
    yield shape(*roof, Material.GLOSSY, paint)
    if is_van:
        cargo = at(-half_m, -0.95, waist_m), at(0.9, 0.95, rng.uniform(2.3, 3.0))
        yield shape(*cargo, Material.MATTE, paint)
    for end, flank in product((-1, 1), (-1, 1)):
        axle_m = end * (half_m - 0.8)
        wheel = at(axle_m - 0.36, flank * 0.68, -0.03), at(axle_m + 0.36, flank * 1.02, 0.68)
        yield shape(*wheel, Material.MATTE, _TYRE, Form.ELLIPSOID)
        lamp = at(end * half_m, flank * 0.5, 0.66), at(end * (half_m + 0.03), flank * 0.84, 0.8)
        yield shape(*lamp, Material.LAMP, (0.8, 0.8, 0.7) if end > 0 else (0.5, 0.02, 0.02))


def _person(side: Roadside, along_m: float, rng: np.random.Generator) -> Iterator[tuple]:
    out_m, height_m = KERB_M + rng.uniform(1.5, 2.6), rng.uniform(1.7, 2.0)
    for radius_m, bottom, top, colour, form in (
        (0.15, 0.0, 0.55, (0.03, 0.04, 0.07), Form.CYLINDER),
        (0.25, 0.42, 0.89, 0.5 * rng.random(3) ** 2, Form.ELLIPSOID),
        (0.11, 0.87, 1.0, np.multiply((0.55, 0.35, 0.25), rng.uniform(0.3, 1)), Form.ELLIPSOID),
    ):
        low = side.at(along_m - radius_m, out_m - radius_m, bottom * height_m)
        high = side.at(along_m + radius_m, out_m + radius_m, top * height_m)
        yield shape(low, high, Material.MATTE, colour, form)
