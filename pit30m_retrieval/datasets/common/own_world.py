"""Reconstructions and clouds whose own world may have any scale and any up axis."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PositiveFloat
from scipy.spatial.transform import Rotation

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import make_pose
from pit30m_retrieval.settings import FROM_CONF, Settings

# The column of a reconstruction that holds the usual distance between neighbouring cameras.
MODEL_SPACING = "model_spacing"

_AXES = {
    sign + axis: tuple(float(f"{sign}1") * (axis == other) for other in "xyz")
    for sign in ("", "+", "-")
    for axis in "xyz"
}
_COLUMNS = ("model_up_x", "model_up_y", "model_up_z", "model_scale")


def _as_direction(up: Any) -> Any:
    if isinstance(up, str) and up in _AXES:
        return _AXES[up]
    if not isinstance(up, list | tuple) or len(up) != 3 or not any(up):
        raise ValueError("give an axis such as z or -y, or a vector such as [0,-0.8,0.6]")
    return up


class OwnWorld(Settings, conf="data/_own_world"):
    """How the coordinates of a model become those of our world, which is metric with z up."""

    up: Annotated[tuple[float, float, float], BeforeValidator(_as_direction)] = FROM_CONF
    scale: PositiveFloat = FROM_CONF

    @staticmethod
    def of(frames: FrameTable) -> "OwnWorld":
        """That which the first of these frames was read with."""
        *up, scale = frames.take(np.array([0])).numbers(*_COLUMNS)[0].tolist()
        return OwnWorld() if np.isnan(scale) else OwnWorld.parse({"up": up, "scale": scale})

    @property
    def is_ours(self) -> bool:
        return self.scale == 1 and not any(self.up[:2]) and self.up[2] > 0

    @property
    def columns(self) -> dict[str, float]:
        """The cells by which a map remembers the way back to the model."""
        return {} if self.is_ours else dict(zip(_COLUMNS, (*self.up, self.scale), strict=True))

    @property
    def R_world_model(self) -> np.ndarray:
        """The shortest turn that takes `up` to z; for -z, half a turn about x."""
        up = np.divide(self.up, np.linalg.norm(self.up))
        axis = np.cross(up, [0, 0, 1]) if up[:2].any() else np.array([1.0, 0, 0])
        return Rotation.from_rotvec(axis / np.linalg.norm(axis) * np.arccos(up[2])).as_matrix()

    def to_world(self, T_model_sensor: np.ndarray) -> np.ndarray:
        return _transformed(T_model_sensor, self.R_world_model, self.scale)

    def to_model(self, T_world_sensor: np.ndarray) -> np.ndarray:
        return _transformed(T_world_sensor, self.R_world_model.T, 1 / self.scale)


def _transformed(poses: np.ndarray, rotation: np.ndarray, scale: float) -> np.ndarray:
    return make_pose(rotation @ poses[:, :3, :3], scale * poses[:, :3, 3] @ rotation.T)
