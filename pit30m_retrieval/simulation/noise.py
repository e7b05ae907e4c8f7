"""Repeatable randomness for textures: a function of place, so every view sees the same detail."""

import math

from numba import njit

kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@kernel
def white_noise(u: float, v: float, seed: float) -> float:
    """A value in [0, 1), constant on each unit square."""
    bits = math.floor(u) * 374761393 + math.floor(v) * 668265263 + int(seed) * 1442695041
    bits &= 0xFFFFFFFF
    bits = ((bits ^ (bits >> 15)) * 1274126177) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 13)) * 1103515245) & 0xFFFFFFFF
    return (bits ^ (bits >> 16)) / 2.0**32


@kernel
def smooth_noise(u: float, v: float, seed: float) -> float:
    """`white_noise` interpolated between the corners of the squares."""
    across, up = u - math.floor(u), v - math.floor(v)
    across, up = across * across * (3 - 2 * across), up * up * (3 - 2 * up)
    low = white_noise(u, v, seed) * (1 - across) + white_noise(u + 1, v, seed) * across
    high = white_noise(u, v + 1, seed) * (1 - across) + white_noise(u + 1, v + 1, seed) * across
    return low * (1 - up) + high * up


@kernel
def fraction(value: float) -> float:
    return value - math.floor(value)
