"""The usual reasons why poses disagree with the frames, and choosing the one that fits."""

import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from pit30m_retrieval.datasets.conventions import Conventions
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.checking.hand_eye import estimate_mount
from pit30m_retrieval.mapping.checking.motions import Motion, cures, misfits, stated_motions

_CAUSES = {
    "wxyz": "the quaternions have w first",
    "world_to_sensor": "the poses lead from the world to the sensor",
    "inverse_rotation": "the rotations are inverted",
    "vehicle": "the rotations are in a vehicle's axes (x forward, z up)",
    "camera": "the rotations are in a camera's axes (y down, z forward)",
    "opengl": "the rotations are in OpenGL's axes (y up, z backward)",
}
_AS_GOOD = 1.5, 0.05  # a factor on the best misfit, and a margin for where that is nearly 0


def explain(motions: Sequence[Motion], pairs: FrameTable) -> Conventions | None:
    """The plainest settings under which most pairs agree, and many that were clearly off."""
    given, fitting = misfits(motions, pairs), []
    for mend in (*_conventions(), *_mounts(motions, pairs)):
        mended = mend.apply(pairs)
        left = misfits(motions, mended)
        if cures(given, left):
            upright = mended.rotations("lidar")[:, 2, 2].mean() > 0.5
            fitting.append((float(np.minimum(left, 1).mean()), upright, mend))
    if not fitting:
        return None
    limit = _AS_GOOD[0] * min(misfit for misfit, _, _ in fitting) + _AS_GOOD[1]
    # On a straight drive several fit alike. `min` keeps the earliest of equals.
    close = [(upright, mend) for misfit, upright, mend in fitting if misfit <= limit]
    return min(close, key=lambda one: (not one[0], len(one[1].overrides)))[1]


def cause_of(mend: Conventions) -> str:
    if mend.mount:
        return "the poses are those of a body on which the sensor is mounted, about as follows"
    return " and ".join(_CAUSES[value] for _, value in mend if value in _CAUSES)


def _conventions() -> Iterator[Conventions]:
    for order, direction, axes in itertools.product(
        ("xyzw", "wxyz"),
        ("sensor_to_world", "world_to_sensor", "inverse_rotation"),
        (None, "opengl", "vehicle", "camera"),
    ):
        yield Conventions.parse(
            {"quaternion_order": order, "pose_direction": direction, "sensor_axes": axes}
        )


def _mounts(motions: Sequence[Motion], pairs: FrameTable) -> Iterator[Conventions]:
    """The estimate, after plainer forms of it: at right angles, and with no offset."""
    rotation, lever_m = estimate_mount(motions, stated_motions(pairs))
    with warnings.catch_warnings(action="ignore"):  # at a pitch of 90 degrees any roll will do
        angles_deg = rotation.as_euler("xyz", degrees=True)
    for offset_m in (np.zeros(3), lever_m.round(2)):
        for step_deg in (90, 1):
            rounded_deg = 180 - (180 - np.rint(angles_deg / step_deg) * step_deg) % 360
            yield Conventions.parse({"mount": [*offset_m, *rounded_deg]})
