"""What callers pass for one frame, in the forms that the code behind them expects."""

from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import torch

from pit30m_retrieval.errors import UserError

_FURTHEST_M = 1e9  # only odometry that has diverged gets so far


def without_torch(value: Any) -> Any:
    """A tensor as an array, whatever its device and gradient. Anything else stays as it is."""
    if not isinstance(value, torch.Tensor):
        return value
    value = value.detach().cpu()
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy()[()]


def as_number(value: object, name: str, meaning: str) -> float | None:
    """None for a value that is missing or not finite."""
    value = without_torch(value)
    if value is not None and not isinstance(value, Real):
        raise UserError(f"{name} must be {meaning}, or None, not a {type(value).__name__}")
    return None if value is None or not np.isfinite(float(value)) else float(value)


def as_seconds(timestamp: object) -> float | None:
    if isinstance(timestamp, datetime):
        timestamp = timestamp.timestamp() if timestamp == timestamp else None  # pandas has NaT
    elif isinstance(timestamp, np.datetime64):
        timestamp = (timestamp - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    elif isinstance(timestamp, np.timedelta64):
        timestamp = timestamp / np.timedelta64(1, "s")
    return as_number(timestamp, "timestamp_s", "a number of seconds or a datetime")


def as_odometry(odometry: object) -> np.ndarray | None:
    if odometry is None:
        return None
    try:
        pose = np.asarray(without_torch(odometry), dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        pose = np.empty(0)
    is_bounded = pose.shape == (4, 4) and (np.abs(pose) < _FURTHEST_M).all()
    if not is_bounded or np.linalg.det(pose[:3, :3]) < 0.5:
        raise UserError("odometry must be a finite 4 x 4 pose, or None")
    return pose
