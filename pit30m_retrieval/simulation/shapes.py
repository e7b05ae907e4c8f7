"""The solids that the city is made of. Each is the largest of its form in an axis-aligned box."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np


class Form(IntEnum):
    BOX = 0
    CYLINDER = 1  # upright
    ELLIPSOID = 2


class Material(IntEnum):
    ROAD = 0
    PAVEMENT = 1
    BRICK = 2
    PLASTER = 3
    CURTAIN_WALL = 4
    MATTE = 5
    GLOSSY = 6
    FOLIAGE = 7
    AWNING = 8
    SIGN = 9
    LAMP = 10


SHAPE = np.dtype(
    [
        ("low", np.float64, 3),
        ("high", np.float64, 3),
        ("colour", np.float64, 3),  # linear RGB albedo
        ("seed", np.float64),  # picks the texture's detail
        ("form", np.int8),
        ("material", np.int8),
        ("transient", np.bool_),  # differs between trips, and so counts as occlusion
    ],
    align=True,
)

Vector = Sequence[float] | np.ndarray


def shape(
    corner: Vector,
    opposite: Vector,
    material: Material = Material.MATTE,
    colour: Vector = (0.5, 0.5, 0.5),
    form: Form = Form.BOX,
    seed: int | np.integer = 0,
) -> tuple:
    """One row of a `SHAPE` array, from two opposite corners of its box."""
    low, high = np.minimum(corner, opposite), np.maximum(corner, opposite)
    return (low, high, colour, seed, form, material, False)
