"""Progress bars that also read well in a cluster's log file."""

import os
import sys
from collections.abc import Iterable, Sized
from typing import Any

from tqdm import tqdm

_LOG_FILE_INTERVAL_S = 15.0


class _LogLines(tqdm):
    """One whole line an update, where a terminal's bar would leave carriage returns."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg is None:
            print(self, file=sys.stderr)

    def clear(self, nolock: bool = False) -> None:
        pass


def progress(
    items: Iterable[Any] | None, label: str, total: int | None = None, unit: str = "frame"
) -> tqdm:
    """A bar on stderr. Short work shows none, and a log file gets few updates."""
    interval_s = 0.2 if sys.stderr.isatty() else _LOG_FILE_INTERVAL_S
    has_total = total is not None or isinstance(items, Sized)
    counts = "{n}/{total} [{elapsed}<{remaining}" if has_total else "{n} [{elapsed}"
    return (tqdm if sys.stderr.isatty() else _LogLines)(
        items,
        desc=label,
        total=total,
        unit=unit,
        mininterval=interval_s,
        maxinterval=_LOG_FILE_INTERVAL_S,
        delay=max(interval_s, 1.0),
        leave=False,
        disable=os.environ.get("RANK", "0") != "0",
        bar_format=None if sys.stderr.isatty() else "{desc}: " + counts + "{postfix}]",
    )
