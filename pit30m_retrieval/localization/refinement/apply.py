"""Running a refiner over queries."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.ranks import choose_device
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import (
    UnreadableFrameError,
    load_image_with_intrinsics,
    load_reading,
)
from pit30m_retrieval.frames.table import INTRINSICS, FrameTable, Sensor
from pit30m_retrieval.localization.estimates import Estimates
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner

log = logging.getLogger(__name__)

_PRINCIPAL_POINT_SLACK = 0.2  # of the image's sides
_WITHOUT_TORCH = ("rootsift", "nearest")


def refine_one(
    refiner: Refiner, reading: Reading, retrieved: Hypotheses, sensor: Sensor
) -> Verdict:
    """Poses in and out are in the axes of `sensor`, which need not be the refiner's."""
    verdict = refiner.refine(reading, retrieved.in_axes(sensor, refiner.sensor))
    return replace(verdict, hypotheses=verdict.hypotheses.in_axes(refiner.sensor, sensor))


def refine_frames(
    refiner: Refiner,
    queries: FrameTable,
    estimates: Estimates,
    sensor: Sensor,
    loader: LoaderSettings,
) -> None:
    """Refine the estimates in place. Each has hypotheses, and a row among the queries."""
    for row, retrieved in enumerate(estimates.hypotheses):
        if reading := read_for_refining(queries.row(row), refiner.sensor, loader):
            estimates.adopt(row, refine_one(refiner, reading, retrieved, sensor))
        else:
            estimates.adopt(row, Verdict(retrieved, confidence=0.0, accepted=False))


def may_fork(refiner: Refiner) -> bool:
    """Whether it is known to leave the GPU alone, which a forked process cannot use."""
    if (settings := getattr(refiner, "settings", None)) is None:
        return False
    if refiner.sensor == "lidar" or (settings.features, settings.matcher) == _WITHOUT_TORCH:
        return True
    return choose_device(settings.device).type == "cpu"


def as_intrinsics(
    given: ArrayLike | None, values: np.ndarray, map_frame: FrameTable
) -> np.ndarray | None:
    """The camera matrix given, or else the map frame's, if that suits an image of this size."""
    if given is None:
        given = of_map = map_frame.numbers(*INTRINSICS)[0]
        if not (np.abs(of_map[2:] / values.shape[1::-1] - 0.5) < _PRINCIPAL_POINT_SLACK).all():
            return None
    matrix = np.asarray(given, dtype=np.float64)
    if matrix.shape == (4,):
        fx, fy, cx, cy = matrix
        matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        raise UserError("intrinsics must be (fx, fy, cx, cy) in pixels, or a 3 x 3 camera matrix")
    return matrix


def read_for_refining(
    frame: dict[str, Any], sensor: Sensor, loader: LoaderSettings
) -> Reading | None:
    given = frame.get("gps_z")
    height_m = float(given) if isinstance(given, int | float) and np.isfinite(given) else None
    try:
        if sensor == "image":
            return Reading(*load_image_with_intrinsics(frame), height_m=height_m)
        return Reading(load_reading(frame, sensor), height_m=height_m)
    except UnreadableFrameError as error:
        if loader.on_unreadable == "stop":
            raise UserError(f"{error} (loader.on_unreadable=skip goes on without it)") from error
        log.warning("not refined: %s", error)
        return None
