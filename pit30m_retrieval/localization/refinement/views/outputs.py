"""Reading what a user's extractor or matcher returns, in the forms of LightGlue and hloc."""

from typing import Any

import numpy as np
import torch

from pit30m_retrieval.errors import UserError

_MALFORMED = (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError)


def read_features(found: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Keypoints (N, 2), unit descriptors (N, D) and scores (N,) of a batch of one image."""
    try:
        xy, descriptors = (_first(found[key]) for key in ("keypoints", "descriptors"))
        given = found.get("keypoint_scores", found.get("scores"))
        scores = torch.zeros(len(xy)) if given is None else _first(given)
        if _is_transposed(descriptors, len(xy)):
            descriptors = descriptors.T
        if xy.shape[1:] != (2,) or not scores.shape == descriptors.shape[:-1] == (len(xy),):
            raise ValueError(f"their shapes are {list(xy.shape)} and {list(descriptors.shape)}")
    except _MALFORMED as error:
        raise UserError(
            "refine.features must return a dict with `keypoints` (1, N, 2) and `descriptors` "
            f"(1, N, D) ({type(error).__name__}: {error})"
        ) from error
    kept = xy.isfinite().all(1) & (xy >= -0.5).all(1) & descriptors.isfinite().all(1)
    return xy[kept], torch.nn.functional.normalize(descriptors[kept], dim=1), scores[kept]


def read_matches(found: Any, count: int, other_count: int) -> np.ndarray:
    """(M, 2) indices into the two images' keypoints."""
    try:
        if "matches" in found:
            pairs = _first(found["matches"]).long().numpy()
        else:
            partners = _first(found["matches0"]).long().numpy()
            pairs = np.column_stack([np.arange(count), partners])[partners >= 0]
        if pairs.shape[1:] != (2,) or ((pairs < 0) | (pairs >= [count, other_count])).any():
            raise ValueError("these are no pairs of the keypoints' indices")
    except _MALFORMED as error:
        raise UserError(
            "refine.matcher must return a dict with `matches` (1, M, 2), or with `matches0` "
            f"(1, N) that is -1 for no match ({type(error).__name__}: {error})"
        ) from error
    return pairs


def _first(batch: Any) -> torch.Tensor:
    return torch.as_tensor(batch[0]).float().cpu()


def _is_transposed(descriptors: torch.Tensor, count: int) -> bool:
    """hloc's are (D, N). Where D equals N, the descriptors are the vectors of like length."""
    if descriptors.shape == (count, count):
        return bool(descriptors.norm(dim=0).std() < descriptors.norm(dim=1).std())
    return len(descriptors) != count
