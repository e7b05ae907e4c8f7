"""The vehicle's sensors, with a localizer behind each."""

import hashlib
import math
from collections.abc import Collection, Mapping

import numpy as np

from pit30m_retrieval.evaluation.navigation.pose_filter import Fix
from pit30m_retrieval.evaluation.navigation.simulator import Sense, Simulator
from pit30m_retrieval.localization.estimates import Estimate
from pit30m_retrieval.localization.live import fuse
from pit30m_retrieval.localization.localizer import Localizer

_REMEMBERED_SWEEPS = 4096  # those of 28 laps round one block
_MIN_SIGMA_M = 0.05
_REGISTERED_SIGMA_DEG, _RETRIEVED_SIGMA_DEG = 1.0, 10.0


def physical_sensors(sensors: Collection[str]) -> frozenset[str]:
    """Which of `camera` and `lidar` these answers need."""
    return frozenset(("camera", "lidar") if "both" in sensors else sensors)


class Rig:
    """`localizers` has `camera`, `lidar` or both, on maps recorded with the simulator's sensors."""

    def __init__(self, localizers: Mapping[str, Localizer], simulator: Simulator) -> None:
        self.localizers = localizers
        self.simulator = simulator
        self._by_sweep: dict[bytes, Estimate] = {}

    def estimate(
        self, sensors: Collection[str], sense: Sense, pose: np.ndarray, time_s: float
    ) -> dict[str, Estimate]:
        """By `camera`, by `lidar` and, where `sensors` has it, by `both`."""
        wanted = physical_sensors(sensors)
        image, points = sense(pose, time_s, wanted)
        found, intrinsics = {}, self.simulator.intrinsics
        if "camera" in wanted:
            found["camera"] = self.localizers["camera"].localize(image, intrinsics=intrinsics)
        if "lidar" in wanted:
            found["lidar"] = self._by_lidar(np.asarray(points))
        if "both" in sensors:
            found["both"] = fuse(*found.values())
        return found

    def _by_lidar(self, points: np.ndarray) -> Estimate:
        """The light does not change a sweep, so laps in other light meet the same ones again."""
        key = hashlib.sha256(points.tobytes()).digest()
        estimate = self._by_sweep.pop(key, None) or self.localizers["lidar"].localize(points=points)
        self._by_sweep[key] = estimate
        if len(self._by_sweep) > _REMEMBERED_SWEEPS:
            del self._by_sweep[next(iter(self._by_sweep))]
        return estimate

    def locate(
        self, sensor: str, sense: Sense, accepted_only: bool, pose: np.ndarray, time_s: float
    ) -> Fix | None:
        estimate = self.estimate([sensor], sense, pose, time_s)[sensor]
        if math.isnan(estimate.x) or (accepted_only and not estimate.accepted):
            return None
        return Fix(
            np.array(
                [*(estimate.xy - self.simulator.origin_m[:2]), math.radians(estimate.yaw_deg)]
            ),
            max(float(estimate.hypotheses.sigma_m[0]), _MIN_SIGMA_M),
            math.radians(_REGISTERED_SIGMA_DEG if estimate.registered else _RETRIEVED_SIGMA_DEG),
        )
