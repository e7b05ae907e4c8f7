"""What each surface looks like, as a function of the point on it."""

from typing import Any

import numpy as np

from pit30m_retrieval.simulation.noise import fraction, kernel, smooth_noise, white_noise
from pit30m_retrieval.simulation.raycast import GROUND, MISS, Hits
from pit30m_retrieval.simulation.shapes import Material
from pit30m_retrieval.simulation.streets import KERB_M

SHOP_HEIGHT_M = 4.0
STOREY_M = 3.1

# Linear red, green and blue albedo; gloss; and glow, which shows once the lights are on.
Surface = tuple[float, float, float, float, float]
GLOSS, GLOW = 3, 4


@kernel
def _matte(colour: tuple, shade: float) -> Surface:
    return colour[0] * shade, colour[1] * shade, colour[2] * shade, 0.0, 0.0


@kernel
def _paint(u: float, v: float, seed: float) -> tuple[float, float, float]:
    red, green = white_noise(u, v, seed + 1), white_noise(u, v, seed + 2)
    blue = white_noise(u, v, seed + 3)
    return 0.03 + 0.6 * red * red, 0.03 + 0.4 * green * green, 0.03 + 0.4 * blue * blue


@kernel
def _road(x: float, y: float, block_m: float, seed: float) -> Surface:
    off_x = abs(fraction(x / block_m + 0.5) - 0.5) * block_m
    off_y = abs(fraction(y / block_m + 0.5) - 0.5) * block_m
    across_m, to_junction_m = min(off_x, off_y), max(off_x, off_y)
    along_m = y if off_x < off_y else x
    wear = smooth_noise(2.3 * x, 2.3 * y, seed)
    if to_junction_m > KERB_M + 4.5:
        if across_m < 0.09 and fraction(along_m / 6) < 0.55:
            return _matte((0.75, 0.55, 0.1), 0.7 + 0.3 * wear)
        painted = abs(across_m - 3.3) < 0.06
    else:
        painted = KERB_M + 0.5 < to_junction_m < KERB_M + 3.5 and fraction(across_m) < 0.5
    if painted:
        return _matte((0.7, 0.7, 0.68), 0.65 + 0.35 * wear)
    shade = 0.7 + 0.25 * wear + 0.35 * smooth_noise(0.3 * x, 0.3 * y, seed + 1)
    if white_noise(x / 1.7, y / 1.3, seed + 2) < 0.05:
        shade *= 0.7
    return _matte((0.115, 0.115, 0.12), shade)


@kernel
def _lettering(u: float, v: float, seed: float, colour: tuple) -> Surface:
    """Blocky white glyphs, 3 by 5 units, on a coloured board."""
    if fraction(u / 4) < 0.75 and white_noise(u, v, seed) < 0.58:
        return 0.8, 0.78, 0.7, 0.0, 0.6
    return _matte(colour, 1.0)


@kernel
def _shop_front(u: float, z: float, bay: float, seed: float, wall: Surface) -> Surface:
    if 3.0 < z < 3.85:
        board = _paint(bay / 3, 0.0, seed)
        if 3.12 < z < 3.72 and white_noise(u / 0.56, 1.0, seed) < 0.8:
            return _lettering(u / 0.14, z / 0.12, seed, board)
        return _matte(board, 1.0)
    use, inset = white_noise(bay, 2.0, seed), abs(fraction(bay) - 0.5)
    if use < 0.25:
        if inset < 0.25 and z < 2.5:
            is_panel = inset < 0.17 and fraction(z / 1.2) > 0.3
            return _matte(_paint(bay, 3.0, seed), 0.25 if is_panel else 0.5)
    elif use < 0.4:
        if inset < 0.28 and 1.0 < z < 2.4:
            return _matte(_paint(u / 0.45, z / 0.35, seed), 1.3)
    elif inset < 0.43 and 0.6 < z < 2.8:
        if inset > 0.4 or 2.25 < z < 2.33:
            return _matte((0.5, 0.5, 0.48), 0.2 + white_noise(0.0, 4.0, seed))
        if z < 1.9 and white_noise(u / 0.35, z / 0.4, seed) < 0.3:
            red, green, blue = _paint(u / 0.35, z / 0.4, seed)
            return red, green, blue, 0.3, 0.6
        return 0.04, 0.04, 0.035, 0.5, 1.0
    return wall


@kernel
def _facade(solid: Any, u: float, width_m: float, z: float, footprint_m: float) -> Surface:
    seed, colour = solid.seed, (solid.colour[0], solid.colour[1], solid.colour[2])
    shade = 0.72 + 0.3 * smooth_noise(0.9 * u, 0.35 * z, seed)
    shade += 0.22 * smooth_noise(3.1 * u, 2.7 * z, seed + 1)
    if solid.material == Material.BRICK.value:
        course = z / 0.12
        brick = white_noise(u / 0.32 + 0.5 * int(course), course, seed) - 0.5
        # Bricks fade out as they shrink below a pixel, where they would only alias.
        shade += 0.6 * brick * max(0.0, 1 - footprint_m / 0.3)
    wall = _matte(colour, shade * (0.6 if z < 0.55 else 1.0))
    bay = u / width_m * max(1, int(width_m / (1.9 + 1.2 * white_noise(0.0, 5.0, seed))))
    if z < SHOP_HEIGHT_M:
        return _shop_front(u, z, bay, seed, wall)

    storey = (z - SHOP_HEIGHT_M) / STOREY_M
    inset, level = abs(fraction(bay) - 0.5), fraction(storey)
    half_width, sill, lintel = 0.17 + 0.15 * white_noise(0.0, 6.0, seed), 0.28, 0.82
    if solid.material == Material.CURTAIN_WALL.value:
        half_width, sill, lintel = 0.46, 0.2, 0.96
    if inset > half_width + 0.035 or not sill - 0.05 < level < lintel + 0.04:
        return wall
    if inset > half_width or not sill < level < lintel or inset < 0.014:
        return _matte((0.7, 0.68, 0.63), 0.35 + 0.8 * white_noise(0.0, 7.0, seed))
    room = white_noise(bay, storey, seed + 4)
    glow = 1.0 if white_noise(bay, storey, seed + 5) < 0.35 else 0.0
    if level > sill + 1.3 * room * (lintel - sill) + 0.15:
        return 0.45, 0.42, 0.34, 0.2, 0.4 * glow
    return 0.02 + 0.04 * room, 0.03 + 0.04 * room, 0.04 + 0.04 * room, 0.8, glow


@kernel
def _solid_surface(solid: Any, point: tuple, faces_x: bool, footprint_m: float) -> Surface:
    x, y, z = point
    material, seed = solid.material, solid.seed
    colour = (solid.colour[0], solid.colour[1], solid.colour[2])
    axis = 1 if faces_x else 0
    u, width_m = point[axis] - solid.low[axis], solid.high[axis] - solid.low[axis]
    if Material.BRICK.value <= material <= Material.CURTAIN_WALL.value:
        return _facade(solid, u, width_m, z, footprint_m)
    if material == Material.PAVEMENT.value:
        from_kerb_m = min(
            min(x - solid.low[0], solid.high[0] - x), min(y - solid.low[1], solid.high[1] - y)
        )
        if from_kerb_m < 0.2:
            return _matte(colour, 1.2 + 0.3 * white_noise(x, y, seed))
        is_joint = min(fraction(x / 0.9), fraction(y / 0.9)) < 0.05
        return _matte(colour, 0.6 if is_joint else 0.8 + 0.3 * white_noise(x / 0.9, y / 0.9, seed))
    if material == Material.FOLIAGE.value:
        return _matte(colour, 0.35 + 1.2 * smooth_noise(4 * (x + z), 4 * (y - z), seed))
    if material == Material.GLOSSY.value:
        return colour[0], colour[1], colour[2], 0.45, 0.0
    if material == Material.LAMP.value:
        return colour[0], colour[1], colour[2], 0.0, 3.0
    if material == Material.AWNING.value and fraction(u / 0.6) < 0.5:
        return _matte((0.7, 0.68, 0.62), 1.0)
    if material == Material.SIGN.value and abs(u / width_m - 0.5) < 0.3:
        return _lettering((u / width_m - 0.2) * 5, z / 0.16, seed, colour)
    return _matte(colour, 0.8 + 0.4 * smooth_noise(3 * (x + y), 3 * z, seed))


@kernel
def paint_surfaces(
    shapes: np.ndarray,
    hits: Hits,
    street_plan: tuple[float, float],
    ground_cover: tuple[float, float, float],
    ray_spread_rad: float,
    surfaces: np.ndarray,
) -> None:
    """Fill (N, 5) `surfaces`, a `Surface` a ray. Misses are left as they are."""
    block_m, city_seed = street_plan
    wetness, snow_cover, trip_seed = ground_cover
    ranges_m, hit_shapes, points, normals = hits
    for ray in range(len(ranges_m)):
        if hit_shapes[ray] == MISS:
            continue
        x, y, z = points[ray, 0], points[ray, 1], points[ray, 2]
        if hit_shapes[ray] == GROUND:
            surface = _road(x, y, block_m, city_seed)
        else:
            faces_x, footprint_m = abs(normals[ray, 0]) > 0.7, ranges_m[ray] * ray_spread_rad
            surface = _solid_surface(shapes[hit_shapes[ray]], (x, y, z), faces_x, footprint_m)
        red, green, blue, gloss, glow = surface
        dry, snow = 1 - 0.25 * wetness, 0.0
        if normals[ray, 2] > 0.5 and wetness + snow_cover > 0:
            drift = 0.7 * smooth_noise(0.6 * x, 0.6 * y, trip_seed)
            drift += 0.3 * smooth_noise(2.9 * x, 2.9 * y, trip_seed)
            ploughed = 0.55 if hit_shapes[ray] == GROUND else 1.0
            snow = min(max(4 * (snow_cover * ploughed - drift), 0.0), 1.0)
            dry, gloss = 1 - 0.5 * wetness, max(gloss, 0.8 * wetness * drift) * (1 - snow)
        for channel, albedo in enumerate((red, green, blue)):
            surfaces[ray, channel] = albedo * dry * (1 - snow) + 0.85 * snow
        surfaces[ray, GLOSS], surfaces[ray, GLOW] = gloss, glow
