"""The latest messages of each topic, from which the next moment to localize is taken."""

import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

# How many messages are kept, and how far from a frame's stamp one may be to go with it. A sweep
# arrives up to 0.2 s after its stamp; odometry comes at up to 200 Hz, and most fixes at 1 Hz.
_KEPT = {"lidar": 0, "image": 10, "odometry": 200, "gps": 10, "camera": 1}
_MAX_GAP_S = {"image": 0.1, "odometry": 0.1, "gps": 1.5, "camera": float("inf")}
_SILENT_AFTER_S = 1.0  # a LiDAR has then dropped out, and the camera sets the pace


@dataclass(frozen=True)
class Moment:
    stamp_ns: int
    arrived_s: float  # by `time.monotonic`
    messages: dict[str, Any]  # by use: lidar, image, odometry, gps or camera


class Inbox:
    """One thread puts, and another takes. A frame that a newer one has followed is dropped."""

    def __init__(self) -> None:
        self.dropped = 0
        self._recent: dict[str, deque[tuple[int, Any]]] = {
            use: deque(maxlen=count) for use, count in _KEPT.items()
        }
        self._lidar_heard_s = float("-inf")
        self._next: Moment | None = None
        self._changed = threading.Condition()

    def put(self, use: str, stamp_ns: int, message: Any) -> None:
        now_s = time.monotonic()
        with self._changed:
            self._recent[use].append((stamp_ns, message))
            if use == "lidar":
                self._lidar_heard_s = now_s
            elif use != "image" or now_s - self._lidar_heard_s < _SILENT_AFTER_S:
                return
            self.dropped += self._next is not None
            self._next = Moment(stamp_ns, now_s, {use: message})
            self._changed.notify()

    def take(self, timeout_s: float) -> Moment | None:
        """The newest frame, with the messages of the other topics that are nearest to it."""
        with self._changed:
            moment = self._changed.wait_for(lambda: self._next, timeout_s)
            self._next = None
            if moment is None:
                return None
            for use, max_gap_s in _MAX_GAP_S.items():
                gaps_s = [abs(stamp - moment.stamp_ns) / 1e9 for stamp, _ in self._recent[use]]
                if gaps_s and min(gaps_s) <= max_gap_s:
                    moment.messages.setdefault(use, self._recent[use][gaps_s.index(min(gaps_s))][1])
            return moment
