"""Messages on stderr, so that stdout holds results alone."""

import logging
import os
import sys
import warnings
from typing import Any

from tqdm import tqdm

log = logging.getLogger("pit30m_retrieval")


class _BesideProgressBars(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING and os.environ.get("RANK", "0") != "0":
            return
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        write = tqdm.write if sys.stderr.isatty() else print
        write(prefix + self.format(record), file=sys.stderr)


def start_logging() -> None:
    handlers = [_BesideProgressBars()]
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=handlers, force=True)
    log.setLevel(logging.INFO)
    warnings.showwarning = _show_warning


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    log.warning("%s", message)
