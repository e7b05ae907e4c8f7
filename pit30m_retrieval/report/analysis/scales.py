"""Round numbers for axes and bins."""

import math

import numpy as np


def round_steps(low: float, high: float, at_most: int) -> np.ndarray:
    """The multiples of 1, 2 or 5 times a power of ten in the range, `at_most` steps apart."""
    rough = (high - low) / at_most
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough * (1 - 1e-9))
    multiples = np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    # Through text, so that three tenths are the 0.3 that a table holds.
    return np.unique([float(f"{multiple * step:.15g}") for multiple in multiples])


def log_steps(low: float, high: float) -> np.ndarray:
    powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = np.outer(powers, [1, 2, 5] if high / low <= 2000 else [1]).ravel()
    return steps[(steps >= low * (1 - 1e-9)) & (steps <= high * (1 + 1e-9))]
