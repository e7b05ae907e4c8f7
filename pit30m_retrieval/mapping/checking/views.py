"""The test of a camera map."""

from collections.abc import Sequence

import cv2
import numpy as np

from pit30m_retrieval.frames.loading import UnreadableFrameError, load_image_with_intrinsics
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.mapping.checking.judging import judge
from pit30m_retrieval.mapping.checking.lens import wrong_lens
from pit30m_retrieval.mapping.checking.motions import stated_motions
from pit30m_retrieval.mapping.checking.neighbours import pair_in
from pit30m_retrieval.mapping.checking.outcome import MapCheck
from pit30m_retrieval.mapping.checking.view_motion import MIN_INLIERS, ViewMotion

_STEP_M, _TURN_DEG = 1.5, 10.0  # far enough to tell, near enough to match
_PIXELS = 120_000  # larger images cost more, and tell no more
_KEYPOINTS, _CONTRAST, _MAX_RATIO = 800, 0.01, 0.8
_STILL_PX = 1.0

_View = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # keypoints, descriptors, lens, size


def check_views(stretches: Sequence[FrameTable]) -> MapCheck:
    return judge((_motion(pair_in(one, _STEP_M, _TURN_DEG)) for one in stretches), wrong_lens)


def _motion(pair: FrameTable) -> ViewMotion | None:
    if np.isnan(stated_motions(pair)).any():
        return None
    if (first := _view(pair, 0)) is None or (second := _view(pair, 1)) is None:
        return None
    keypoints, descriptors, lenses, sizes = zip(first, second, strict=True)
    nearest = cv2.BFMatcher().knnMatch(*descriptors, k=2)
    clear = [best for best, rival in nearest if best.distance < _MAX_RATIO * rival.distance]
    matches = np.array([(one.queryIdx, one.trainIdx) for one in clear], dtype=int).reshape(-1, 2)
    matches = matches[np.unique(matches[:, 1], return_index=True)[1]]
    pixels = np.array([keypoints[0][matches[:, 0]], keypoints[1][matches[:, 1]]])
    # What stays at its pixel, such as a caption or a bonnet, travels with the camera.
    pixels = pixels[:, np.linalg.norm(pixels[0] - pixels[1], axis=1) > _STILL_PX]
    return ViewMotion.estimate(pair, pixels, np.array(lenses), sizes[0])


def _view(pair: FrameTable, row: int) -> _View | None:
    side = int(np.sqrt(_PIXELS))
    try:
        image, camera = load_image_with_intrinsics(pair.row(row), at_least=(side, side))
    except UnreadableFrameError:
        return None
    if camera is None:
        return None
    given = np.array(image.shape[1::-1])
    size = np.ceil(given * min(1, np.sqrt(_PIXELS / given.prod()))).astype(int)
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    grey = cv2.resize(grey, size.tolist(), interpolation=cv2.INTER_AREA)
    detector = cv2.SIFT.create(_KEYPOINTS, contrastThreshold=_CONTRAST, enable_precise_upscale=True)
    found, descriptors = detector.detectAndCompute(grey, None)
    if len(found) < MIN_INLIERS:
        return None
    # OpenCV's own order depends on its threads.
    keys = np.array([(*point.pt, point.angle, point.size) for point in found])
    order, scale = np.lexsort(keys.T), size / given
    lens = np.r_[np.diag(camera)[:2] * scale, (camera[:2, 2] + 0.5) * scale - 0.5]
    return keys[order, :2], descriptors[order], lens, size
