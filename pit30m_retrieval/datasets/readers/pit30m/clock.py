"""Pit30M's times, which are GPS seconds."""

import numpy as np

MAX_GAP_S = 0.5  # between a frame and the pose, partition value or GPS fix that it takes

_GPS_EPOCH_UNIX_S = 315_964_800
# The GPS second at which GPS time came to lead UTC by 16, 17 and 18 s: in 2012, 2015 and 2017.
_LEAPS_S = (1_025_136_016, 1_119_744_017, 1_167_264_018)
_LEAD_BEFORE_S = 15


def unix_ns(gps_s: np.ndarray) -> np.ndarray:
    """To the microsecond, which is all that a float64 holds of such a time."""
    whole = np.floor(gps_s)
    lead_s = _LEAD_BEFORE_S + np.searchsorted(_LEAPS_S, gps_s, side="right")
    seconds = whole.astype(np.int64) + _GPS_EPOCH_UNIX_S - lead_s
    return seconds * 10**9 + np.rint((gps_s - whole) * 1e6).astype(np.int64) * 1000


def nearest(times_s: np.ndarray, others_s: np.ndarray, max_gap_s: float = MAX_GAP_S) -> np.ndarray:
    """For each time, the row of the nearest of the others, or -1. These may be in any order."""
    order = np.argsort(others_s, kind="stable")
    order = order[np.isfinite(others_s[order])]
    if not len(order):
        return np.full(len(times_s), -1)
    ordered_s = others_s[order]
    after = np.searchsorted(ordered_s, times_s).clip(max=len(order) - 1)
    before = (after - 1).clip(min=0)
    closest = np.where(times_s - ordered_s[before] < ordered_s[after] - times_s, before, after)
    return np.where(np.abs(ordered_s[closest] - times_s) <= max_gap_s, order[closest], -1)
