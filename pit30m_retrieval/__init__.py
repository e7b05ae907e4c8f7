"""Camera and LiDAR localization at city scale. The names here are the public Python surface."""

import importlib
from typing import TYPE_CHECKING, Any

from pit30m_retrieval.errors import UserError

if TYPE_CHECKING:
    from pit30m_retrieval.database.database import Database
    from pit30m_retrieval.localization.live import Tracker, fuse
    from pit30m_retrieval.localization.localizer import Localizer

__all__ = ["Database", "Localizer", "Tracker", "UserError", "fuse"]

# Imported on first use, so that `--help` does not wait for torch.
_LAZY = {
    "Database": "database.database",
    "Localizer": "localization.localizer",
    "Tracker": "localization.live",
    "fuse": "localization.live",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
