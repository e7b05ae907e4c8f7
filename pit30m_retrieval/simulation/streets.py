"""The street plan: a square grid with centre lines at multiples of the block size."""

from dataclasses import dataclass

import numpy as np

LANE_CENTRE_M = 1.65  # this and the next three are measured from the centre line
PARKING_CENTRE_M = 4.45
KERB_M = 5.5
FRONTAGE_M = 8.5
KERB_HEIGHT_M = 0.14

_TURN_RADIUS_M = 7.0


@dataclass(frozen=True)
class Roadside:
    """Axes for one side of one block: along the street, out from its centre line, and up."""

    junction_xy: np.ndarray
    along: np.ndarray  # the direction of the traffic on this side, which keeps right

    def at(self, along_m: float, out_m: float, up_m: float) -> tuple[float, float, float]:
        (x, y), (dx, dy) = self.junction_xy, self.along
        return x + along_m * dx + out_m * dy, y + along_m * dy - out_m * dx, up_m


def roadsides(column: int, row: int, block_m: float) -> list[Roadside]:
    """The four sides of a block."""
    corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
    directions = np.roll(corners, -1, axis=0) - corners
    return [
        Roadside((corner + np.array([column, row])) * block_m, direction)
        for corner, direction in zip(corners, directions, strict=True)
    ]


@dataclass(frozen=True)
class Route:
    """A closed polyline (N, 2), whose last point repeats its first."""

    xy: np.ndarray

    @property
    def distances_m(self) -> np.ndarray:
        return np.append(0.0, np.linalg.norm(np.diff(self.xy, axis=0), axis=1).cumsum())

    @property
    def length_m(self) -> float:
        return float(self.distances_m[-1])

    def position(self, distance_m: np.ndarray | float) -> np.ndarray:
        """(..., 2) points this far along the route, which starts over after a lap."""
        lap_m = np.mod(distance_m, self.length_m)
        return np.stack([np.interp(lap_m, self.distances_m, axis) for axis in self.xy.T], axis=-1)

    def yaw_rad(self, distance_m: np.ndarray | float) -> np.ndarray:
        chord = self.position(distance_m + 0.5) - self.position(distance_m - 0.5)
        return np.arctan2(chord[..., 1], chord[..., 0])


def loop_route(width_m: float, height_m: float) -> Route:
    """The middle of the right-hand lane, counter-clockwise round a rectangle of streets."""
    inset_m = _TURN_RADIUS_M - LANE_CENTRE_M
    east_m, north_m = width_m - inset_m, height_m - inset_m
    centres = np.array(
        [[east_m, inset_m], [east_m, north_m], [inset_m, north_m], [inset_m, inset_m]]
    )
    angles_rad = (np.arange(4)[:, None] + np.linspace(-1, 0, 24)) * np.pi / 2
    arcs = _TURN_RADIUS_M * np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=-1)
    turns = (centres[:, None] + arcs).reshape(-1, 2)
    return Route(np.vstack([turns[-1], turns]))
