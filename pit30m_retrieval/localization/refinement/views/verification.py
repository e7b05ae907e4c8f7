"""Ranking candidates by their matches alone, where no pose can be solved for."""

import cv2
import numpy as np

from pit30m_retrieval.localization.refinement.views.features import Features

_CHANCE_INLIERS = 10


def count_inliers(query: Features, view: Features, pairs: np.ndarray) -> float:
    """How many more matches than by chance agree with one epipolar geometry."""
    if len(pairs) <= _CHANCE_INLIERS:
        return 0
    ours, theirs = query.xy[pairs[:, 0]], view.xy[pairs[:, 1]]
    _, mask = cv2.findFundamentalMat(ours, theirs, cv2.USAC_DEFAULT, 2 * view.noise_px, 0.99, 300)
    return 0 if mask is None else max(int(mask.sum()) - _CHANCE_INLIERS, 0)
