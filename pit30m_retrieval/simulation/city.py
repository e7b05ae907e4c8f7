"""What stays the same on every trip: buildings, pavements, trees and street furniture."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.simulation.shapes import SHAPE, Form, Material, Vector, shape
from pit30m_retrieval.simulation.streets import (
    FRONTAGE_M,
    KERB_HEIGHT_M,
    KERB_M,
    Roadside,
    loop_route,
    roadsides,
)
from pit30m_retrieval.simulation.textures import SHOP_HEIGHT_M, STOREY_M

_MIN_BLOCK_M = 45.0
_BUILDING_DEPTH_M = 10.0
_WALLS = (
    (Material.BRICK, (0.36, 0.13, 0.08)),
    (Material.BRICK, (0.22, 0.11, 0.08)),
    (Material.BRICK, (0.48, 0.31, 0.17)),
    (Material.PLASTER, (0.68, 0.60, 0.45)),
    (Material.PLASTER, (0.62, 0.62, 0.60)),
    (Material.PLASTER, (0.58, 0.40, 0.30)),
    (Material.PLASTER, (0.36, 0.44, 0.46)),
    (Material.CURTAIN_WALL, (0.22, 0.25, 0.28)),
)
_STONE = (0.55, 0.52, 0.47)
_IRON = (0.07, 0.08, 0.08)


class City:
    """A flat city. Its route circles `blocks` (east, north), and one more ring surrounds those."""

    def __init__(
        self, seed: int = 0, blocks: tuple[int, int] = (1, 1), block_m: float = 72.0
    ) -> None:
        if seed < 0:
            raise UserError(f"seed must be 0 or more, not {seed}")
        if min(blocks) < 1 or block_m < _MIN_BLOCK_M:
            raise UserError(
                f"blocks={blocks} of block_m={block_m} leave no room for a city; "
                f"use at least (1, 1) and {_MIN_BLOCK_M:g}"
            )
        self.seed = seed
        self.block_m = float(block_m)
        self.route = loop_route(blocks[0] * block_m, blocks[1] * block_m)
        self.roadsides: list[Roadside] = []
        rng = np.random.default_rng(seed)
        rows = list(_outskirts(blocks, block_m, rng))
        for column, row in product(range(-1, blocks[0] + 1), range(-1, blocks[1] + 1)):
            sides = roadsides(column, row, block_m)
            corners = sides[0].at(KERB_M, KERB_M, 0), sides[2].at(KERB_M, KERB_M, KERB_HEIGHT_M)
            rows.append(shape(*corners, Material.PAVEMENT, (0.36, 0.35, 0.33), seed=seed))
            for side in sides:
                if _faces_outskirts(side, blocks, block_m):
                    continue
                self.roadsides.append(side)
                rows += [*_terrace(side, block_m, rng), *_furniture(side, block_m, rng)]
        self.shapes = np.array(rows, dtype=SHAPE)


def _faces_outskirts(side: Roadside, blocks: tuple[int, int], block_m: float) -> bool:
    middle = np.array(side.at(block_m / 2, 0, 0)[:2]) / block_m
    return bool((middle < -0.75).any() or (middle > np.add(blocks, 0.75)).any())


def _outskirts(
    blocks: tuple[int, int], block_m: float, rng: np.random.Generator
) -> Iterator[tuple]:
    """Buildings across the far end of each street, so that none runs out into an empty plain."""
    for axis, far_end in product((0, 1), (False, True)):
        outwards = np.eye(2)[axis] * (1 if far_end else -1)
        for street in range(blocks[1 - axis] + 1):
            junction = np.full(2, street * block_m)
            junction[axis] = (blocks[axis] + 1 if far_end else -1) * block_m
            side = Roadside(junction, np.array([-outwards[1], outwards[0]]))
            for start_m in (-21.0, -7.0, 7.0):
                yield from _building(side, start_m, start_m + 14, rng)


def _terrace(side: Roadside, block_m: float, rng: np.random.Generator) -> Iterator[tuple]:
    start_m, corner_m = FRONTAGE_M + 2, block_m - FRONTAGE_M - 2
    while start_m < corner_m:
        end_m = start_m + rng.uniform(6, 14)
        end_m = end_m if end_m < corner_m - 5 else corner_m
        yield from _building(side, start_m, end_m, rng)
        start_m = end_m + (rng.uniform(1.5, 4) if rng.random() < 0.25 else 0)


def _building(
    side: Roadside, start_m: float, end_m: float, rng: np.random.Generator
) -> Iterator[tuple]:
    def part(along: Vector, out: Vector, up: Vector, material: Material, colour: Vector) -> tuple:
        corners = (side.at(*corner) for corner in zip(along, out, up, strict=True))
        return shape(next(corners), next(corners), material, colour, seed=rng.integers(1 << 20))

    material, base_colour = _WALLS[rng.integers(len(_WALLS))]
    colour = np.multiply(base_colour, rng.uniform(0.8, 1.15) * rng.uniform(0.95, 1.05, 3))
    storeys = rng.integers(1, 8 if material == Material.CURTAIN_WALL else 5)
    roof_m = SHOP_HEIGHT_M + storeys * STOREY_M + 0.3
    front_m = FRONTAGE_M + rng.uniform(0, 1.9)
    width, back_m = (start_m, end_m), front_m + _BUILDING_DEPTH_M
    yield part(width, (front_m, back_m), (0, roof_m), material, colour)
    yield part(width, (front_m - 0.35, back_m), (roof_m, roof_m + 0.4), Material.MATTE, _STONE)
    if rng.random() < 0.5:
        left_m = rng.uniform(start_m, end_m - 4)
        span, depth = (left_m, left_m + rng.uniform(2.5, 4)), (front_m - 1.3, front_m)
        yield part(span, depth, (2.6, 3.0), Material.AWNING, _paint(rng))
    if rng.random() < 0.6:
        left_m = rng.uniform(start_m, end_m - 0.2)
        span, depth = (left_m, left_m + 0.15), (front_m - 1.2, front_m - 0.1)
        yield part(span, depth, (3.3, rng.uniform(4.2, 6)), Material.SIGN, _paint(rng))
    if material != Material.CURTAIN_WALL and rng.random() < 0.5:
        left_m = rng.uniform(start_m, end_m - 3)
        for floor_m in SHOP_HEIGHT_M + STOREY_M * np.arange(storeys):
            span, depth = (left_m, left_m + 3), (front_m - 0.9, front_m)
            yield part(span, depth, (floor_m, floor_m + 0.9), Material.MATTE, 0.7 * colour)


def _furniture(side: Roadside, block_m: float, rng: np.random.Generator) -> Iterator[tuple]:
    along_m = KERB_M + rng.uniform(1, 4)
    while along_m < block_m - KERB_M - 1:
        make = (_tree, _street_lamp, _signpost, _cabinet)[rng.choice(4, p=(0.35, 0.25, 0.2, 0.2))]
        yield from make(side, along_m, KERB_M + rng.uniform(0.5, 1.0), rng)
        along_m += rng.uniform(3, 9)


def _post(
    side: Roadside, along_m: float, out_m: float, radius_m: float, height_m: float, colour: Vector
) -> tuple:
    foot = side.at(along_m - radius_m, out_m - radius_m, 0)
    head = side.at(along_m + radius_m, out_m + radius_m, height_m)
    return shape(foot, head, Material.MATTE, colour, Form.CYLINDER)


def _tree(
    side: Roadside, along_m: float, out_m: float, rng: np.random.Generator
) -> Iterator[tuple]:
    height_m, spread_m = rng.uniform(4.2, 6), rng.uniform(0.6, 1.1)
    yield _post(side, along_m, out_m, rng.uniform(0.12, 0.24), height_m, (0.12, 0.08, 0.05))
    leaves = np.array([rng.uniform(0.06, 0.2), rng.uniform(0.17, 0.26), 0.04])
    for _ in range(6):
        centre = side.at(along_m, out_m, height_m) + rng.uniform(-1, 1, 3) * spread_m
        radii_m = rng.uniform(1.0, 1.5, 3) * spread_m
        corners = centre - radii_m, centre + radii_m
        yield shape(*corners, Material.FOLIAGE, leaves, Form.ELLIPSOID, rng.integers(1 << 20))


def _street_lamp(
    side: Roadside, along_m: float, out_m: float, rng: np.random.Generator
) -> Iterator[tuple]:
    height_m = rng.uniform(5.5, 7)
    yield _post(side, along_m, out_m, 0.09, height_m, _IRON)
    arm_end = side.at(along_m + 0.05, out_m - 1.6, height_m - 0.1)
    yield shape(side.at(along_m - 0.05, out_m, height_m), arm_end, Material.MATTE, _IRON)
    bulb = side.at(along_m - 0.18, out_m - 1.0, height_m - 0.3)
    yield shape(bulb, arm_end, Material.LAMP, (0.9, 0.8, 0.55))


def _signpost(
    side: Roadside, along_m: float, out_m: float, rng: np.random.Generator
) -> Iterator[tuple]:
    yield _post(side, along_m, out_m, 0.05, 2.4, (0.3, 0.3, 0.3))
    corners = side.at(along_m - 0.04, out_m - 0.35, 2.4), side.at(along_m + 0.04, out_m + 0.35, 3.2)
    yield shape(*corners, Material.SIGN, _paint(rng), seed=rng.integers(1 << 20))


def _cabinet(
    side: Roadside, along_m: float, out_m: float, rng: np.random.Generator
) -> Iterator[tuple]:
    top = side.at(along_m + rng.uniform(0.5, 1.4), out_m + 0.6, rng.uniform(0.9, 1.6))
    yield shape(side.at(along_m, out_m, 0), top, Material.MATTE, 0.4 * _paint(rng))


def _paint(rng: np.random.Generator) -> np.ndarray:
    return 0.03 + 0.6 * rng.random(3) ** 2.5
