"""Visual words: k-means on local features drawn from a sample of frames."""

import logging
from collections.abc import Iterable

import numpy as np
import torch

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.faiss_runtime import faiss

log = logging.getLogger(__name__)

_ITERATIONS = 25


def draw_features(per_frame: Iterable[torch.Tensor], each: int) -> np.ndarray:
    """(N, C): at most `each` of every frame's (n, C) local features."""
    rng = np.random.default_rng(0)
    drawn = [features[rng.permutation(len(features))[:each]].float() for features in per_frame]
    return torch.cat(drawn).cpu().numpy()


def find_centres(features: np.ndarray, count: int) -> torch.Tensor:
    """(count, C) k-means centres of all the features given."""
    if len(features) < count:
        raise UserError(
            f"model.clusters={count} needs at least {count} local features, and the frames give "
            f"{len(features)}; lower it, or use more or larger frames"
        )
    log.info("Fitting %d clusters to %d local features", count, len(features))
    # By default FAISS would quietly keep only 256 features for each centre.
    kmeans = faiss().Kmeans(
        features.shape[1],
        count,
        niter=_ITERATIONS,
        seed=0,
        min_points_per_centroid=1,
        max_points_per_centroid=len(features),
    )
    kmeans.train(features)
    return torch.from_numpy(kmeans.centroids)
