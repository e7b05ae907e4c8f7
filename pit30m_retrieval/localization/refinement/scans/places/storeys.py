"""Places that lie over one another. A height prior only chooses among those."""

import numpy as np

from pit30m_retrieval.localization.refinement.scans.places.place import CLOSE_RIVAL, Place
from pit30m_retrieval.localization.refinement.scans.places.trials import Candidates, carried

_STACKED_REACHES = 0.5  # about the offsets that a search covers


def ruled_out(candidates: Candidates, reach_m: float, height_m: float | None) -> np.ndarray:
    """The candidates for which the prior clearly prefers another, above or below."""
    x, y, z = (candidates.xyz[:, None] - candidates.xyz).T
    stacked = (np.hypot(x, y) < _STACKED_REACHES * reach_m) & (np.abs(z) >= candidates.storey_m)
    heights_m = candidates.xyz[:, 2]
    return np.asarray((stacked & _prefers(height_m, heights_m, heights_m[:, None])).any(axis=1))


def like_storeys(place: Place, height_m: float | None) -> int:
    """How many other storeys fit the same pose nearly as well, unless the prior rules them out.

    A pose that is a storey from its own map frame counts as one: no frame vouches for it there.
    """
    best, candidates = place.best, place.candidates
    like = int(abs(place.check.T_target_source[2, 3]) >= candidates.storey_m)
    levels_m = best.position[2:]
    across_m = np.hypot(*(candidates.xyz - best.position)[:, :2].T)
    stacked = np.count_nonzero(across_m < _STACKED_REACHES * place.matcher.source.reach_m)
    for candidate in np.argsort(across_m)[:stacked].tolist():
        z_m = candidates.xyz[candidate, 2:]
        if not np.abs(z_m - levels_m).min() >= candidates.storey_m:
            continue
        levels_m = np.append(levels_m, z_m)
        if _prefers(height_m, levels_m[:1], z_m).all():
            continue
        if not best.oriented:  # there is no pose to try there
            like += 1
        elif other := carried(place.matcher, candidates, best, candidate):
            # On a ramp the pose stays on its own storey, though the candidate is higher.
            like += other.match.fit > CLOSE_RIVAL * place.fit and not place.holds(other)
    return like


def _prefers(height_m: float | None, one_m: np.ndarray, other_m: np.ndarray) -> np.ndarray:
    """A prior that is far from both, as one on another datum is, decides nothing."""
    prior_m = np.nan if height_m is None else height_m
    return np.asarray(np.abs(one_m - prior_m) < np.abs(other_m - prior_m) / 2)
