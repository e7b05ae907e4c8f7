"""LPD-Net's ten measures of the shape around each point of a cloud."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import entr

from pit30m_retrieval.models.preprocessing.point_sets import PointSet

SHAPE_FEATURES = 10
NEIGHBOURHOOD_SIZES = np.arange(20, 101, 10)  # those of the authors' code
_MIN_VARIANCE = 1e-12  # repeated points and perfect planes have none


@dataclass(frozen=True)
class ShapedPoints:
    """A sweep to (count, 13): each point, and its shape features scaled to 0-1 over the cloud."""

    points: PointSet

    def __call__(self, sweep: np.ndarray) -> torch.Tensor:
        xyz = self.points(sweep).numpy()
        features = shape_features(xyz.astype(np.float64))
        features = (features - features.min(axis=0)) / np.ptp(features, axis=0).clip(min=1e-9)
        return torch.from_numpy(np.hstack([xyz, features], dtype=np.float32))


def shape_features(xyz: np.ndarray) -> np.ndarray:
    """(N, 10), each point's from the neighbourhood that is most clearly a line, plane or ball."""
    offsets = xyz[KDTree(xyz).query(xyz, NEIGHBOURHOOD_SIZES[-1])[1]] - xyz[:, None]
    covariances = np.stack([_covariance(offsets[:, :size]) for size in NEIGHBOURHOOD_SIZES])
    spreads = np.linalg.eigvalsh(covariances).clip(min=_MIN_VARIANCE)
    ball_plane_line = np.diff(spreads, prepend=0) / spreads[..., 2:]
    best = entr(ball_plane_line).sum(axis=2).argmin(axis=0), np.arange(len(xyz))
    covariance, spread, size = covariances[best], spreads[best], NEIGHBOURHOOD_SIZES[best[0]]
    shares = spread / spread.sum(axis=1, keepdims=True)
    from_above = np.linalg.eigvalsh(covariance[:, :2, :2]).clip(min=_MIN_VARIANCE)
    # The first neighbour is the point itself, so a zero in place of the others changes no range.
    heights = offsets[..., 2] * (np.arange(offsets.shape[1]) < size[:, None])
    features = {
        "curvature": shares[:, 0],
        "omnivariance": np.cbrt(shares.prod(axis=1)),
        "linearity": 1 - spread[:, 1] / spread[:, 2],
        "eigenentropy": entr(shares).sum(axis=1),
        # Without the logarithm, one flat patch would scale all other densities to zero.
        "density": np.log(size / spread.prod(axis=1)),
        "scattering_2d": from_above.sum(axis=1),
        "linearity_2d": from_above[:, 0] / from_above[:, 1],
        "height_range": np.ptp(heights, axis=1),
        "height_variance": covariance[:, 2, 2],
        "normal_z": np.abs(np.linalg.eigh(covariance)[1][:, 2, 0]),
    }
    return np.column_stack(list(features.values()))


def _covariance(offsets: np.ndarray) -> np.ndarray:
    """(N, K, 3) to (N, 3, 3)."""
    count = offsets.shape[1]
    mean = np.full((1, count), 1 / count) @ offsets
    return np.asarray(offsets.swapaxes(1, 2) @ offsets / count - mean.swapaxes(1, 2) * mean)
