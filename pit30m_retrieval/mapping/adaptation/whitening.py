"""A cosine in whitened space, folded into the map's vectors so that queries stay as they are."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

# On London's val split, 256 directions did as well as 512, 1,024 and the whole covariance.
_MOST_DIRECTIONS = 256
_PASSES = 3
_VALUES_PER_READ = 2**23
_TINY = 1e-12


def read_views(views: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some of the rows at a time, with their (n * V, D) float32 descriptors."""
    _, per_frame, size = views.shape
    step = max(1, _VALUES_PER_READ // (per_frame * size))
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        yield some, np.asarray(views[some], dtype=np.float32).reshape(-1, size)


@dataclass(frozen=True, eq=False)
class ViewWhitening:
    """Damps the directions in which all views vary most, as they tell places apart least."""

    mean: np.ndarray  # (D,)
    directions: np.ndarray  # (K, D) orthonormal. The last is spare: it evens out lengths.
    scatter: np.ndarray  # (K - 1,) the views' sum of squares along each of the others
    spread: float  # the root mean square distance of the views from their mean

    @classmethod
    def fit(
        cls,
        views: np.ndarray,
        rows: np.ndarray,
        rng: np.random.Generator,
        earlier: Self | None = None,
    ) -> Self:
        """Find the main directions by subspace iteration, which never forms a D x D matrix.

        The views add to those of `earlier`, whose mean and spread stay so that scores compare.
        """
        count, size = len(rows) * views.shape[1], views.shape[2]
        total = np.sum([part.sum(axis=0) for _, part in read_views(views, rows)], axis=0)
        mean = earlier.mean if earlier else total / np.float32(count)
        rank = max(1, min(_MOST_DIRECTIONS, count // 4, size // 4))
        rank = max(rank, len(earlier.scatter)) if earlier else rank
        image = rng.standard_normal((size, min(size, rank + rank // 4)), dtype=np.float32)
        for _ in range(_PASSES):
            basis = scipy.linalg.qr(image, mode="economic")[0]
            image, squares = np.zeros_like(basis), 0.0
            if earlier:
                known = earlier.directions[:-1]
                image += known.T * earlier.scatter @ (known @ basis)
            for _, part in read_views(views, rows):
                centred = part - mean
                image += centred.T @ (centred @ basis)
                squares += float(np.vdot(centred, centred))
        main, scatter, _ = scipy.linalg.svd(image, full_matrices=False)
        main = main[:, :rank]
        spare = rng.standard_normal(size, dtype=np.float32)
        spare -= main @ (spare @ main)
        directions = np.vstack([main.T, spare / max(np.linalg.norm(spare), _TINY)])
        spread = earlier.spread if earlier else (squares / count) ** 0.5
        return cls(mean, directions, scatter[:rank], spread)

    def stored(self, places: np.ndarray) -> np.ndarray:
        """(B, D) vectors, of which a query's nearest is that of the greatest whitened cosine.

        All lie `spread` from the mean, for a vector's length would act as a bias.
        """
        weights, lengths = self._weigh(places - self.mean)
        weights /= lengths
        lacking = np.sqrt(np.maximum(1 - np.square(weights).sum(axis=1, keepdims=True), 0))
        stored: np.ndarray = self.mean + self.spread * (weights + lacking * self.directions[-1])
        return stored

    def _weigh(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors times the inverse covariance, and their (B, 1) lengths once whitened."""
        # The least scatter kept is also the ridge, which so has the scale of the data.
        ridge = max(self.scatter[-1], 1e-4 * self.scatter[0], _TINY)
        damping = np.maximum(self.scatter - ridge, 0) / (self.scatter + ridge)
        damping = np.append(damping, np.float32(1))
        weights = centred - (centred @ self.directions.T * damping) @ self.directions
        return weights, np.sqrt(np.maximum((weights * centred).sum(axis=1, keepdims=True), _TINY))
