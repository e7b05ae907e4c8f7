"""Learning a map's descriptors from views of its frames, for an encoder that stays as it is.

A frame's place is the weighted mean of the views taken around it. Its stored vector scores a query
by their cosine after whitening, which is linear discriminant analysis with a shared covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage.npy import load_own_npz
from pit30m_retrieval.mapping.adaptation.whitening import ViewWhitening, read_views

_SAMPLE_FRAMES = 2048
_SAMPLE_AREAS = 16
_NEIGHBOURS = 24
_BATCH_FRAMES = 128
# London's val split did best at about the distance to a frame's fourth neighbour.
_REACH_NEIGHBOUR = 4
# Half of it does as well there, and the whole blurred Nordland's frames into each other.
_STORED_WIDTH_SHARE = 0.5
_HEADING_SIGMA_RAD = 0.7
_HELD_OUT_RUN, _FOLDS, _TRIED_VIEWS = 3, 3, 4
_TOLERANCES = np.array([0.5, 1, 2, 4]) * 1.01  # in widths, and clear of an even spacing's ties
# Two to three standard errors of the held-out share on maps of a few hundred frames.
_MARGIN = 0.03
_FEWEST_FRAMES = 50


@dataclass(frozen=True, eq=False)
class EmbeddedViews:
    """Every frame's views. The first of them is the frame itself, unchanged."""

    descriptors: np.ndarray  # (N, V, D) of any float type; a memory map is read in pieces
    xy: np.ndarray  # (N, V, 2)
    yaw_rad: np.ndarray  # (N,) of the frames, NaN where unknown


@dataclass(frozen=True, eq=False)
class Adaptation:
    """All that later frames need to get scores comparable with those of the first."""

    whitening: ViewWhitening
    width_m: float

    def descriptors(self, views: EmbeddedViews) -> Iterator[np.ndarray]:
        """The (B, D) float32 vectors to store, in the order of the frames."""
        for places in _places(views, np.arange(len(views.xy)), self.width_m):
            yield self.whitening.stored(places)

    def extended(self, views: EmbeddedViews, seed: int = 0) -> Self:
        """The state to adapt appended frames with: unseen ones would outscore the old."""
        rng = np.random.default_rng(seed)
        rows = _sample(len(views.xy), rng)
        whitening = ViewWhitening.fit(views.descriptors, rows, rng, self.whitening)
        return type(self)(whitening, self.width_m)

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, width_m=self.width_m, **vars(self.whitening))

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            saved = load_own_npz(path.read_bytes())
            arrays = saved["mean"], saved["directions"], saved["scatter"]
            return cls(ViewWhitening(*arrays, float(saved["spread"])), float(saved["width_m"]))
        except Exception as error:  # damaged bytes surface as almost any error type
            raise UserError(f"{path} is damaged; copy the database again") from error


def fit_adaptation(views: EmbeddedViews, seed: int = 0) -> Adaptation | None:
    """None if held-out frames show no clear gain: the map then keeps its plain descriptors."""
    rng = np.random.default_rng(seed)
    xy = np.array(views.xy[:, 0])
    if len(xy) < _FEWEST_FRAMES or not (width_m := _reach_m(xy)):
        return None
    gains = _held_out_gains(views, _whole_areas(xy, rng), width_m, rng)
    # Views stand for other days and sensors; the frames themselves must not pay much for that.
    if gains.mean() < _MARGIN or gains[0] < -_MARGIN:
        return None
    whitening = ViewWhitening.fit(views.descriptors, _sample(len(xy), rng), rng)
    return Adaptation(whitening, _STORED_WIDTH_SHARE * width_m)


def _sample(count: int, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.choice(count, min(count, _SAMPLE_FRAMES), replace=False))


def _whole_areas(xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A bounded number of rows, at the map's full density."""
    if len(xy) <= _SAMPLE_FRAMES:
        return np.arange(len(xy))
    each = _SAMPLE_FRAMES // _SAMPLE_AREAS
    distances = (np.linalg.norm(xy - centre, axis=1) for centre in rng.choice(xy, _SAMPLE_AREAS))
    return np.unique([np.argpartition(away, each)[:each].copy() for away in distances])


def _held_out_gains(
    views: EmbeddedViews, rows: np.ndarray, width_m: float, rng: np.random.Generator
) -> np.ndarray:
    """For the first few views of unseen frames, the share more that adapting puts in its place."""
    folds = np.arange(len(rows)) // _HELD_OUT_RUN % _FOLDS
    gains = []
    for fold in range(_FOLDS):
        kept, held = rows[folds != fold], rows[folds == fold]
        whitening = ViewWhitening.fit(views.descriptors, kept, rng)
        adapted = np.vstack([whitening.stored(places) for places in _places(views, kept, width_m)])
        plain = np.asarray(views.descriptors[kept, 0], dtype=np.float32)
        queries = np.asarray(views.descriptors[held, :_TRIED_VIEWS], dtype=np.float32)
        shares = []
        for stored in (plain, adapted):
            scores = np.tensordot(queries, stored.T, 1) - np.square(stored).sum(axis=1) / 2
            answers = views.xy[kept[scores.argmax(axis=2)], 0]
            errors = np.linalg.norm(answers - views.xy[held, :_TRIED_VIEWS], axis=2)
            shares.append((errors[..., None] <= _TOLERANCES * width_m).mean(axis=2))
        gains.append(shares[1] - shares[0])
    mean_gains: np.ndarray = np.vstack(gains).mean(axis=0)
    return mean_gains


def _places(views: EmbeddedViews, rows: np.ndarray, width_m: float) -> Iterator[np.ndarray]:
    """For each of the rows, the mean of their views under a Gaussian in position and heading."""
    yaw = views.yaw_rad[rows]
    facing = np.nan_to_num(np.column_stack([np.cos(yaw), np.sin(yaw)])) / _HEADING_SIGMA_RAD
    poses = np.hstack([views.xy[rows, 0] / width_m, facing])
    # A tree cannot split equal points, and would take quadratic time over a long standstill.
    apart = poses + np.random.default_rng(0).normal(0, 1e-4, poses.shape)
    tree = KDTree(apart)
    for start in range(0, len(rows), _BATCH_FRAMES):
        batch = slice(start, start + _BATCH_FRAMES)
        nearest = tree.query(apart[batch], range(1, min(_NEIGHBOURS, len(rows)) + 1))[1]
        moved = views.xy[rows[nearest]] / width_m - poses[batch, None, None, :2]
        turned = facing[nearest] - facing[batch, None]
        weights = np.exp(-((moved**2).sum(axis=3) + (turned**2).sum(axis=2)[..., None]) / 2)
        weights[weights < 1e-6] = 0  # denormal numbers would slow the product below
        needed, columns = np.unique(rows[nearest], return_inverse=True)
        mixing = np.zeros((len(nearest), len(needed), weights.shape[2]), dtype=np.float32)
        mixing[np.arange(len(nearest))[:, None], columns.reshape(nearest.shape)] = weights
        mixing /= mixing.sum(axis=(1, 2), keepdims=True)
        places = np.zeros((len(nearest), views.descriptors.shape[2]), dtype=np.float32)
        for some, part in read_views(views.descriptors, needed):
            places += mixing[:, np.searchsorted(needed, some)].reshape(len(places), -1) @ part
        yield places


def _reach_m(xy: np.ndarray) -> float:
    """The usual distance to the fourth nearest other position, or 0 if there is none."""
    distinct = np.unique(xy, axis=0)
    neighbour = min(_REACH_NEIGHBOUR + 1, len(distinct))
    return float(np.median(KDTree(distinct).query(distinct, [neighbour])[0]))
