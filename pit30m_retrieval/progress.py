"""Progress bars that also read well in a cluster's log file."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_LOG_FILE_INTERVAL_S = 15.0


def progress(
    items: Iterable[Any] | None, label: str, total: int | None = None, unit: str = "frame"
) -> tqdm:
    """A bar on stderr. Short work shows none, and a log file gets few updates."""
    interval_s = 0.2 if sys.stderr.isatty() else _LOG_FILE_INTERVAL_S
    return tqdm(
        items,
        desc=label,
        total=total,
        unit=unit,
        mininterval=interval_s,
        maxinterval=_LOG_FILE_INTERVAL_S,
        delay=max(interval_s, 1.0),
        leave=False,
        dynamic_ncols=True,
    )
