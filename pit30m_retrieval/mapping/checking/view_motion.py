"""A camera's motion between two images, from their matches."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import poselib
from scipy.spatial.transform import Rotation

from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, invert_pose, make_pose
from pit30m_retrieval.mapping.checking.motions import Motion

MIN_INLIERS = 30

_RANSAC = {"max_epipolar_error": 1.0, "min_iterations": 100, "max_iterations": 300}
_MIN_PARALLAX_PX = 4.0


@dataclass(frozen=True)
class ViewMotion(Motion):
    pixels: np.ndarray  # (2, M, 2) matches
    lenses: np.ndarray  # (2, 4): fx, fy, cx and cy
    size: np.ndarray  # the first image's width and height

    @classmethod
    def estimate(
        cls, pair: FrameTable, pixels: np.ndarray, lenses: np.ndarray, size: np.ndarray
    ) -> Self | None:
        if pixels.shape[1] < MIN_INLIERS:
            return None
        cameras = [{"model": "PINHOLE", "width": 0, "height": 0, "params": one} for one in lenses]
        pose, info = poselib.estimate_relative_pose(*pixels, *cameras, _RANSAC)
        if info["num_inliers"] < max(MIN_INLIERS, pixels.shape[1] / 3):
            return None
        parallax_px = _parallax_rad(_rays(pixels[:, info["inliers"]], lenses)) * lenses[0, 0]
        axes = make_pose(R_LIDAR_CAMERA, 0)
        return cls(
            pair,
            T_first_second=axes @ invert_pose(make_pose(pose.R, pose.t)) @ axes.T,
            known="direction" if parallax_px > _MIN_PARALLAX_PX else "nothing",
            is_sure=True,
            pixels=pixels,
            lenses=lenses,
            size=size,
        )

    def epipolar_error_px(self, stated: np.ndarray, lenses: np.ndarray) -> float:
        """The matches' median Sampson distance, for a `T_first_second` and these lenses."""
        first, second = _rays(self.pixels, lenses)
        rotation = R_LIDAR_CAMERA.T @ stated[:3, :3] @ R_LIDAR_CAMERA
        essential = np.cross(np.eye(3), stated[:3, 3] @ R_LIDAR_CAMERA) @ rotation
        lines = np.array([second @ essential.T, first @ essential])
        slopes = np.sqrt(((lines[..., :2] / lenses[:, None, :2]) ** 2).sum(axis=(0, 2)))
        return float(np.median(np.abs((first * lines[0]).sum(axis=1)) / np.maximum(slopes, 1e-12)))


def _rays(pixels: np.ndarray, lenses: np.ndarray) -> np.ndarray:
    on_plane = (pixels - lenses[:, None, 2:]) / lenses[:, None, :2]
    return np.concatenate([on_plane, np.ones_like(on_plane[..., :1])], axis=2)


def _parallax_rad(rays: np.ndarray) -> float:
    """How far the rays move beyond what a mere turn explains."""
    first, second = rays / np.linalg.norm(rays, axis=2, keepdims=True)
    turn, _ = Rotation.align_vectors(first, second)
    return float(np.quantile(np.linalg.norm(first - turn.apply(second), axis=1), 0.75))
