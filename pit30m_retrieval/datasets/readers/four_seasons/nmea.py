"""The position fixes in a GNSS receiver's NMEA log."""

import re
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np

from pit30m_retrieval.frames.parsing.number_rows import read_content

_DAY_NS = 86_400 * 10**9
_GGA = re.compile(
    rb"\$(G.GGA,(\d\d)(\d\d)(\d\d(?:\.\d+)?),"
    rb"(\d\d)(\d\d\.\d+),([NS]),(\d{3})(\d\d\.\d+),([EW]),[1-5],[^*$\n]*)\*([0-9A-Fa-f]{2})"
)


def read_fixes(path: Path, around_ns: int) -> tuple[np.ndarray, np.ndarray]:
    """(N,) Unix times and (N, 2) latitudes and longitudes. Damaged sentences are passed over.

    A fix has only its time of day, which is put within 12 hours of `around_ns`.
    """
    times_ns, degrees = [], []
    for sentence, *fields, checksum in _GGA.findall(read_content(path)):
        if reduce(xor, sentence) != int(checksum, 16):
            continue
        hours, minutes, seconds, *position = fields
        times_ns.append(round((int(hours) * 3600 + int(minutes) * 60 + float(seconds)) * 1e9))
        degrees.append([_degrees(*position[:3]), _degrees(*position[3:])])
    ahead_ns = (np.array(times_ns, dtype=np.int64) - around_ns + _DAY_NS // 2) % _DAY_NS
    return around_ns + ahead_ns - _DAY_NS // 2, np.reshape(degrees, (-1, 2))


def _degrees(whole: bytes, minutes: bytes, side: bytes) -> float:
    return (int(whole) + float(minutes) / 60) * (-1 if side in b"SW" else 1)
