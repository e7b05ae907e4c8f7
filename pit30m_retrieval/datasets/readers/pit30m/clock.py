"""Pit30M's times, which are GPS seconds."""

import numpy as np

from pit30m_retrieval.frames.nearest_time import nearest_time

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


def rows_at(known_s: np.ndarray, wanted_s: np.ndarray, max_gap_s: float = MAX_GAP_S) -> np.ndarray:
    """The row that each wanted time takes in this dataset, or -1."""
    return nearest_time(known_s, wanted_s, max_gap_s, ties="later")
