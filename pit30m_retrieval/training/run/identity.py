"""What makes a run that run. Only its length, its hardware and its logging may change."""

import hashlib
from collections.abc import Mapping
from typing import Any

from pit30m_retrieval.frames.splits import TrainingFrames
from pit30m_retrieval.settings import as_plain, flatten
from pit30m_retrieval.targets import TARGET
from pit30m_retrieval.training.settings import TrainingSettings

_FREE_GROUPS = {"loader", "logger", "trust_code", "callbacks"}
_FREE_IN_TRAINER = {
    *("max_epochs", "max_steps", "max_minutes", "max_time", "min_steps"),
    *("accelerator", "devices", "num_nodes", "benchmark", "deterministic", "compile", "tf32"),
    *("log_every_steps", "save_every_steps", "profiler", "detect_anomaly", "fast_dev_run"),
    *("enable_progress_bar", "enable_model_summary"),
}
# Lightning's callbacks that only watch or stop a run. Any other may change its weights.
_WATCHERS = (
    *("EarlyStopping", "Timer", "ModelCheckpoint", "OnExceptionCheckpoint"),
    *("Monitor", "ProgressBar", "ModelSummary"),
)
_VALIDATION_FRAMES = "the validation frames"


def run_identity(settings: TrainingSettings, frames: TrainingFrames) -> dict[str, Any]:
    identity = _defining(settings)
    for name, table in (
        ("the training frames", frames.train),
        (_VALIDATION_FRAMES, frames.val_queries),
    ):
        identity[name] = hashlib.sha256(table.xy.data).hexdigest()
    return identity


def first_difference(saved: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """A setting that is newer than the saved run must have its default."""
    defaults = _defining(TrainingSettings(model={}, loss={}))
    before = {**defaults, _VALIDATION_FRAMES: now[_VALIDATION_FRAMES], **saved}
    return next((key for key in {**now, **saved} if before.get(key) != now.get(key)), None)


def _defining(settings: TrainingSettings) -> dict[str, Any]:
    names = [name for name in TrainingSettings.model_fields if name not in _FREE_GROUPS]
    values = {name: as_plain(getattr(settings, name)) for name in names}
    values["trainer"] = {k: v for k, v in values["trainer"].items() if k not in _FREE_IN_TRAINER}
    if not isinstance(settings.loss, Mapping):  # an object from Python, known by its numbers
        attributes = getattr(settings.loss, "__dict__", {}).items()
        numbers = {k: v for k, v in attributes if type(v) in (int, float) and k[0] != "_"}
        values["loss"] = {"name": values["loss"], **numbers}
    callbacks = as_plain(settings.callbacks) or {}
    listed = callbacks.values() if isinstance(callbacks, dict) else callbacks
    values["callbacks"] = [one for one in listed if one and not _only_watches(one)]
    return dict(flatten(values))


def _only_watches(callback: Any) -> bool:
    name = str(callback.get(TARGET) if isinstance(callback, dict) else callback)
    return name.startswith("pytorch_lightning.") and name.endswith(_WATCHERS)
