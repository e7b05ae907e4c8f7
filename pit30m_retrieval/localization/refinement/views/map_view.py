"""A map frame's features with their depths, and how they are stored."""

from dataclasses import dataclass

import numpy as np

from pit30m_retrieval.localization.refinement.store import Geometry
from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.triangulation import Depths

LAYOUT_VERSION = 1  # raise it with any change to what is stored, or to how it is computed


@dataclass(frozen=True)
class MapView:
    features: Features
    depths: Depths

    def pack(self, spare_keypoints: int) -> Geometry:
        """Keep all keypoints with a depth, and the strongest others up to `spare_keypoints`."""
        known = self.depths.known
        kept = known | (np.cumsum(~known) <= spare_keypoints - known.sum())
        features = self.features.take(kept)
        depths = np.array([self.depths.inverse[kept], self.depths.sigma[kept]])
        return {
            "xy": features.xy,
            "descriptors": features.descriptors,
            "camera": np.r_[features.size, features.intrinsics],
            "depths": depths.astype(np.float16),
        }

    @classmethod
    def unpack(cls, stored: Geometry) -> "MapView":
        size, intrinsics = np.split(stored["camera"], [2])
        features = Features(stored["xy"], stored["descriptors"], size, intrinsics)
        return cls(features, Depths(*stored["depths"].astype(float)))
