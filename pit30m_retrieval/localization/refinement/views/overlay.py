"""Leaving out what travels with the camera: captions, logos, a bonnet, a sticker on the glass."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.localization.refinement.views.features import Features

_STILL_PX = 1.0  # any more would take in the far end of a road
# Of the image's longest side: a few letters, as a caption's text changes and its letters repeat.
_REACH = 0.04
_MIDDLE_CELLS = 4  # along each side of the image's middle half


def without_overlay(query: Features, view: Features, pairs: np.ndarray) -> np.ndarray:
    """Drop the matches that stay at the same pixels, and those beside them.

    They are kept if the middle of the image stays too, as the camera then stood at this frame.
    """
    ours = query.xy[pairs[:, 0]]
    theirs = (view.xy[pairs[:, 1]] + 0.5) * query.size / view.size - 0.5
    still = ours[np.linalg.norm(ours - theirs, axis=1) <= _STILL_PX]
    if len(still) < 2 or 2 * _middle_cells(still, query) > _middle_cells(query.xy, query):
        return pairs
    tree, reach_px = KDTree(still), _REACH * query.size.max()
    beside = [tree.query(xy, distance_upper_bound=reach_px)[0] < reach_px for xy in (ours, theirs)]
    return np.asarray(pairs[~(beside[0] & beside[1])])


def _middle_cells(xy: np.ndarray, image: Features) -> int:
    """How many cells of a grid over the image's middle hold a point."""
    cells = np.floor((2 * xy / image.size - 0.5) * _MIDDLE_CELLS)
    inside = ((cells >= 0) & (cells < _MIDDLE_CELLS)).all(axis=1)
    return len(np.unique(cells[inside] @ [1, _MIDDLE_CELLS]))


def read_mask(path: Path) -> np.ndarray:
    """(H, W), false where the image is dark. Masks come as 0 and 255, 0 and 1, or as JPEG."""
    try:
        grey = load_reading({"image": str(path)}, "image").max(axis=2)
    except UnreadableFrameError as error:
        raise UserError(f"refine.mask: {error}; give an image, black where ignored") from error
    if not grey.any():
        raise UserError(f"refine.mask={path} is all black; make it white where the scene shows")
    return np.asarray(grey > grey.max() / 2)


def masked(features: Features, mask: np.ndarray) -> Features:
    """The mask is stretched over the image."""
    size = np.array(mask.shape[::-1])
    column, row = ((features.xy + 0.5) / features.size * size).astype(int).clip(0, size - 1).T
    return features.take(mask[row, column])
