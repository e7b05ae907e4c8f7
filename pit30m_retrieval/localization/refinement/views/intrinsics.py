"""Checking a query's intrinsics against its matches, and solving for them where they fail."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pit30m_retrieval.localization.refinement.views import pnp
from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.registration import MIN_INLIERS, NEAR_SIGMAS

_FOCAL_RANGE = np.array([0.2, 10.0])  # in longest sides: views of 136 to 6 degrees
_OFF_CENTRE, _FAR_OFF_CENTRE = 0.05, 0.2  # the principal point, in sides of the image
_MAX_ROUNDS = 8
# On KITTI, a focal length that is 2% off moves the pose by 0.4 m, and solving for one that is 5%
# off raises the score by 30% or more.
_MIN_CHANGE, _MIN_GAIN = 0.02, 1.1
# In 7-Scenes' kitchen, the map's own errors let a false focal length explain 3% more of the spots.
_MIN_GAIN_OVER_MAP = 0.05


@dataclass(frozen=True)
class Solved:
    intrinsics: np.ndarray
    score: float
    sigma: float  # of the focal length, as a share of it


def like_the_map(query: Features, view: Features) -> np.ndarray:
    """A first guess at intrinsics: centred, with the map camera's angle of view."""
    focal = view.intrinsics[:2].mean() * query.size.max() / view.size.max()
    return np.r_[focal, focal, (query.size - 1) / 2]


def is_misplaced(query: Features, views: list[Features]) -> bool:
    """Whether the principal point is far both from the middle and from the map cameras' own."""
    usual = [np.full(2, 0.5), *(view.intrinsics[2:] / view.size for view in views)]
    apart = np.abs(query.intrinsics[2:] / query.size - usual).max(axis=1)
    return query.calibrated and not (apart < _FAR_OFF_CENTRE).any()


def solve(
    query: Features, views: list[Features], matches: pnp.Matches, T_world_camera: np.ndarray | None
) -> Solved | None:
    """The intrinsics that suit the matches best. The pose is one by the query's present ones."""
    if matches.count_spots() < MIN_INLIERS:
        return None
    stated, centre = query.intrinsics, (query.size - 1) / 2
    found = [_solve_focal(query, matches, stated, T_world_camera)]
    is_off_centre = (np.abs(stated[2:] - centre) > _OFF_CENTRE * query.size).any()
    is_maps_camera = any((query.size == view.size).all() for view in _with_its_lens(query, views))
    if is_off_centre and not is_maps_camera:  # cropped, or resized?
        stretched = stated[:2] * query.size / np.maximum(2 * stated[2:] + 1, 1)
        guesses = np.r_[stated[:2], centre], np.r_[stretched, centre]
        found += [_solve_focal(query, matches, guess, T_world_camera) for guess in guesses]
    return max(filter(None, found), key=lambda one: one.score, default=None)


def overrules(
    solved: Solved,
    query: Features,
    views: list[Features],
    matches: pnp.Matches,
    T_world_camera: np.ndarray,
) -> bool:
    """Whether the query's intrinsics, which gave this pose, are to be given up."""
    change = np.abs(np.log(solved.intrinsics[:2] / query.intrinsics[:2])).max()
    if change < max(_MIN_CHANGE, 3 * solved.sigma) and not moved_centre(solved, query):
        return False
    stated = _score(matches, T_world_camera, query.noise_rad)
    if is_misplaced(query, views):  # it is they that must be clearly better
        return _MIN_GAIN * solved.score > stated
    if _with_its_lens(query, views):
        return solved.score > stated + _MIN_GAIN_OVER_MAP * matches.count_spots()
    return solved.score > _MIN_GAIN * stated


def moved_centre(solved: Solved, query: Features) -> bool:
    return bool((solved.intrinsics[2:] != query.intrinsics[2:]).any())


def seen_through(matches: pnp.Matches, old: np.ndarray, new: np.ndarray) -> pnp.Matches:
    """The same matches, by other intrinsics."""
    return replace(matches, seen=(matches.seen * old[:2] + old[2:] - new[2:]) / new[:2])


def _with_its_lens(query: Features, views: list[Features]) -> list[Features]:
    same = np.isclose(query.intrinsics, [view.intrinsics for view in views]).all(axis=1)
    return list(compress(views, np.ravel(same)))


def _solve_focal(
    query: Features, matches: pnp.Matches, guess: np.ndarray, T_world_camera: np.ndarray | None
) -> Solved | None:
    matches = seen_through(matches, query.intrinsics, guess)
    noise_rad = replace(query, intrinsics=guess).noise_rad
    low, high = _FOCAL_RANGE * query.size.max() / guess[:2].mean()
    starts = [] if T_world_camera is None else [(T_world_camera, 1.0)]
    starts += filter(None, [pnp.find_pose_and_zoom(matches, noise_rad, (low, high))])
    if not starts:
        return None
    pose, zoom = max(starts, key=lambda start: _score(matches, start[0], noise_rad, start[1]))
    for _ in range(_MAX_ROUNDS):  # each brings in matches nearer to the image's edge
        near = matches.take(pnp.misfit(matches, pose, noise_rad, zoom) < NEAR_SIGMAS)
        if near.count_spots() < MIN_INLIERS:
            return None
        before = zoom
        pose, _, zoom, sigma = pnp.polish(near, pose, noise_rad, zoom)
        if abs(zoom / before - 1) < sigma / 2:
            break
    score = _score(matches, pose, noise_rad, zoom)
    if score < MIN_INLIERS or not low < zoom < high:
        return None
    return Solved(guess * [zoom, zoom, 1, 1], score, sigma)


def _score(
    matches: pnp.Matches, T_world_camera: np.ndarray, noise_rad: float, zoom: float = 1.0
) -> float:
    """The number of spots that fit, each counted by how well."""
    misfits = pnp.misfit(matches, T_world_camera, noise_rad, zoom)
    scores = np.zeros(matches.spots.max() + 1)
    np.maximum.at(scores, matches.spots, (misfits < pnp.INLIER_SIGMAS) / (1 + misfits**2))
    return float(scores.sum())
