"""Camera and LiDAR localization at city scale. The names here are the public Python surface."""

import importlib
from typing import TYPE_CHECKING, Any

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files.caches import redirect_unwritable_caches

if TYPE_CHECKING:
    from pit30m_retrieval.api import evaluate, export_map, lightning_modules, train
    from pit30m_retrieval.database.database import Database
    from pit30m_retrieval.frames.table_io import read_table
    from pit30m_retrieval.localization.live import Tracker, fuse
    from pit30m_retrieval.localization.localizer import Localizer
    from pit30m_retrieval.models.checkpoint import load_encoder

__version__ = "0.2.0"

redirect_unwritable_caches()

__all__ = [
    "Database",
    "Localizer",
    "Tracker",
    "UserError",
    "__version__",
    "evaluate",
    "export_map",
    "fuse",
    "lightning_modules",
    "load_encoder",
    "read_table",
    "train",
]

# Imported on first use, so that `--help` does not wait for torch.
_LAZY = {
    "Database": "database.database",
    "Localizer": "localization.localizer",
    "Tracker": "localization.live",
    "evaluate": "api",
    "export_map": "api",
    "fuse": "localization.live",
    "lightning_modules": "api",
    "load_encoder": "models.checkpoint",
    "read_table": "frames.table_io",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
