"""Pairing two streams of readings by time."""

from typing import Literal

import numpy as np


def nearest_time(
    known: np.ndarray,
    wanted: np.ndarray,
    max_gap: float,
    ties: Literal["earlier", "later"] = "earlier",
) -> np.ndarray:
    """For each wanted time, the index of the nearest known one, or -1 if that is past `max_gap`.

    All three are in one unit. The times may be in any order, and NaN pairs with nothing.
    """
    order = np.argsort(known, kind="stable")
    order = order[np.isfinite(known[order])]
    if not len(order):
        return np.full(len(wanted), -1)
    place = np.searchsorted(known[order], wanted)
    before, after = order[np.clip([place - 1, place], 0, len(order) - 1)]
    to_before, to_after = np.abs(known[before] - wanted), np.abs(known[after] - wanted)
    takes_before = to_before <= to_after if ties == "earlier" else to_before < to_after
    nearest = np.where(takes_before, before, after)
    return np.where(np.minimum(to_before, to_after) <= max_gap, nearest, -1)
