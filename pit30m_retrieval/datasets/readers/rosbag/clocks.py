"""The two times of a message: its header's stamp, and when the bag recorded it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_SAME_CLOCK_NS = 5 * 10**9  # more than any delay between a sensor and the recorder


@dataclass
class Stamps:
    """The times of one topic's or one transform's messages."""

    stamped_ns: list[int] = field(default_factory=list)
    received_ns: list[int] = field(default_factory=list)

    def add(self, header: Any, received_ns: int) -> None:
        """Some drivers leave the stamp at zero."""
        stamp_ns = int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)
        self.stamped_ns.append(stamp_ns or received_ns)
        self.received_ns.append(received_ns)

    @property
    def times_ns(self) -> np.ndarray:
        return np.array(self.stamped_ns, dtype=np.int64)


def share_one_clock(streams: Sequence[Stamps]) -> bool:
    """Go by the bag's time if streams were recorded with the first, yet stamped far from it.

    Returns whether that was so. Stamps that all differ alike from the bag's time are kept, as a
    simulation or a replay leaves them.
    """
    first, *others = streams
    if not any(
        _meet(first.received_ns, other.received_ns)
        and not _meet(first.stamped_ns, other.stamped_ns)
        for other in others
    ):
        return False
    for stream in streams:
        if abs(np.median(stream.times_ns - stream.received_ns)) > _SAME_CLOCK_NS:
            stream.stamped_ns = stream.received_ns
    return True


def _meet(these_ns: list[int], those_ns: list[int]) -> bool:
    gap_ns = max(min(these_ns) - max(those_ns), min(those_ns) - max(these_ns))
    return gap_ns <= _SAME_CLOCK_NS
