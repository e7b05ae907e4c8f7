"""A causal filter over a drive's candidates: the answer is the place that the past leads to."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.localization.hypotheses import Hypotheses, Verdict
from pit30m_retrieval.localization.tracking.tracks import Tracks
from pit30m_retrieval.settings import FROM_CONF, Settings, Share

_MAX_TRACKS = 60
_MOVED = 0.01  # the chance, at each frame, that the past says nothing about the present
_BIRTH = 0.01  # how well a place follows from no past, where a perfect prediction has 1
_MISS = 0.05  # how well the frame fits a place that none of its candidates names
_LOOSE_M = 15.0  # a prediction that is vaguer than this counts for less
_TAIL = 4.0  # degrees of freedom of the prediction's error
_TURNED = 0.2  # how well a candidate follows that faces another way
_MIN_SIGMA_M = 0.3
_SAME_PLACE_SIGMAS = 3.0
_FADING = 0.9  # of a track's support, each frame
_FULL_SUPPORT = 0.3
_USEFUL_SIGMA_M = 5.0


class TrackSettings(Settings, conf="_localizing.track"):
    enabled: bool = FROM_CONF
    min_confidence: Share = FROM_CONF


class TrackFilter:
    """Follows one drive. Give it the frames in order."""

    def __init__(self, settings: TrackSettings) -> None:
        self.settings = settings
        self._tracks = Tracks.start(np.empty((0, 4, 4)), np.empty(0))
        self._lost = 1.0  # the weight of being on no track
        self._timestamp_s: float | None = None
        self._odometry: np.ndarray | None = None
        self._R_level_odometry: np.ndarray | None = None

    def update(
        self,
        hypotheses: Hypotheses,
        timestamp_s: float | None = None,
        T_odometry_sensor: np.ndarray | None = None,
        accepted: bool | None = None,
    ) -> Verdict:
        """The first hypothesis of the verdict is the answer; a prediction has the row -1.

        `accepted` is the refiner's verdict on the first hypothesis. One that is registered and
        accepted is never overruled. Without a verdict, that is one with no rival near its support.
        """
        self._predict(hypotheses, timestamp_s, T_odometry_sensor)
        verified = len(hypotheses) > 0 and bool(hypotheses.registered[0])
        verified = verified and (_stands_out(hypotheses) if accepted is None else bool(accepted))
        origins = self._correct(hypotheses, verified)
        if not len(self._tracks):
            return Verdict(hypotheses, 0.0, False)
        return self._answer(hypotheses, origins, verified)

    def _predict(
        self, found: Hypotheses, timestamp_s: float | None, odometry: np.ndarray | None
    ) -> None:
        elapsed = 1.0
        if timestamp_s is not None and self._timestamp_s is not None:
            elapsed = abs(timestamp_s - self._timestamp_s) or elapsed  # some clocks tick slowly
        if odometry is not None and self._R_level_odometry is None:
            self._R_level_odometry = _levelling(odometry, found)
        if odometry is None or self._odometry is None:
            self._tracks = self._tracks.coast(elapsed)
        else:
            step = self._levelled(odometry[:3, 3] - self._odometry[:3, 3])
            turn = self._odometry[:3, :3].T @ odometry[:3, :3]
            self._tracks = self._tracks.follow(complex(*step[:2]), turn, elapsed)
        self._timestamp_s = timestamp_s
        self._odometry = None if odometry is None else odometry.copy()

    def _correct(self, found: Hypotheses, verified: bool) -> np.ndarray:
        """Each hypothesis extends a track or starts one. Returns each track's hypothesis, or -1."""
        old = self._tracks
        if not len(found):
            self._tracks = replace(old, support=old.support * _FADING)
            return np.full(len(old), -1)
        position, variance = found.xy @ [1, 1j], np.maximum(found.sigma_m, _MIN_SIGMA_M) ** 2
        lost = self._lost + _MOVED * (1 - self._lost)
        routes = (1 - _MOVED) * old.weight[:, None] * _follows(old, found, variance)
        routes = np.vstack([routes, np.full(len(found), lost * _BIRTH)])
        parents = routes.argmax(axis=0)
        continued = np.flatnonzero(parents < len(old))
        started = np.flatnonzero(parents == len(old))
        new = old.take(parents[continued])
        new = new.observe(found.T_world_sensor[continued], variance[continued])
        new = new.join(Tracks.start(found.T_world_sensor[started], variance[started]))
        origins = np.r_[continued, started]

        # A place is not likelier for having many map frames.
        support = found.support.clip(1e-6, 0.99)
        odds = support / (1 - support)
        fit = odds**2 / (_nearness(position, variance) @ odds)
        weight = (routes.sum(axis=0) * fit)[origins]
        support = np.maximum(found.support[origins], _FADING * new.support)
        new = replace(new, weight=weight, support=support).align(self._alignments(found)[origins])
        missed = replace(old, weight=old.weight * _MISS, support=old.support * _FADING)
        tracks, origins = new.join(missed), np.r_[origins, np.full(len(old), -1)]
        if verified:  # it outweighs all the rest
            tracks.weight[origins == 0] += 20 * (tracks.weight.sum() + lost * _MISS)
        kept = np.argsort(-tracks.weight, kind="stable")[:_MAX_TRACKS]
        total = tracks.weight[kept].sum() + lost * _MISS
        self._tracks = replace(tracks, weight=tracks.weight / total).take(kept)
        self._lost = lost * _MISS / total
        return origins[kept]

    def _answer(self, found: Hypotheses, origins: np.ndarray, verified: bool) -> Verdict:
        tracks = self._tracks
        measured = origins >= 0
        variance = np.minimum(tracks.variance, _USEFUL_SIGMA_M**2)
        variance[measured] = np.maximum(variance[measured], found.sigma_m[origins[measured]] ** 2)
        nearness = _nearness(tracks.position, variance * _SAME_PLACE_SIGMAS**2)
        mass = nearness @ tracks.weight
        best = 0 if verified else int((nearness[mass.argmax()] * tracks.weight).argmax())
        origin = origins[best]
        sigma_m = float(np.sqrt(tracks.variance[best]))
        if origin < 0:
            pose, support = tracks.T_world_sensor[[best]], tracks.support[[best]]
            answer = Hypotheses(origins[[best]], pose, support, np.zeros(1), np.zeros(1, bool))
        else:
            answer = found.take(origins[[best]])
        # Smoothing could only blur a pose that is registered this well.
        if not (verified or (answer.registered[0] and answer.sigma_m[0] <= _MIN_SIGMA_M)):
            answer.T_world_sensor[0, :2, 3] = tracks.position[best].real, tracks.position[best].imag
            answer.sigma_m[0] = sigma_m
        confidence = mass[best] * min(tracks.support[best] / _FULL_SUPPORT, 1)
        if origin < 0:
            confidence /= 1 + (sigma_m / _USEFUL_SIGMA_M) ** 2
        weights = np.zeros(len(found))
        weights[origins[measured]] = tracks.weight[measured]
        order = np.argsort(-weights, kind="stable")
        rest = found.take(order[order != origin])
        ranked = Hypotheses.concatenate([answer, rest])
        confidence = float(min(confidence, 1))
        return Verdict(ranked, confidence, verified or confidence >= self.settings.min_confidence)

    def _levelled(self, values: np.ndarray) -> np.ndarray:
        return values if self._R_level_odometry is None else self._R_level_odometry @ values

    def _alignments(self, found: Hypotheses) -> np.ndarray:
        """The turn from the odometry's frame into the world that each registered pose implies."""
        if self._odometry is None:
            return np.full(len(found), np.nan)
        turns = found.T_world_sensor[:, :3, :3] @ self._levelled(self._odometry[:3, :3]).T
        angles = np.arctan2(turns[:, 1, 0] - turns[:, 0, 1], turns[:, 0, 0] + turns[:, 1, 1])
        return np.where(found.registered, np.cos(angles) + 1j * np.sin(angles), np.nan)


def _follows(tracks: Tracks, found: Hypotheses, variance: np.ndarray) -> np.ndarray:
    """(N, K) from 0 to 1: how well each hypothesis follows from each predicted track."""
    spread = tracks.variance[:, None] + variance
    squared = np.abs(tracks.position[:, None] - found.xy @ [1, 1j]) ** 2 / spread
    near = (1 + squared / _TAIL) ** (-1 - _TAIL / 2) / (1 + spread / _LOOSE_M**2)
    rotations = tracks.T_world_sensor[:, :3, :3], found.T_world_sensor[:, :3, :3]
    cosine = np.nan_to_num((np.einsum("nij,kij->nk", *rotations) - 1) / 2, nan=1.0)
    return np.asarray(near * (_TURNED + (1 - _TURNED) * cosine.clip(0, 1)))


def _nearness(position: np.ndarray, variance: np.ndarray) -> np.ndarray:
    squared = np.abs(position[:, None] - position) ** 2 / (variance[:, None] + variance)
    return np.asarray(np.exp(-squared / 2))


def _stands_out(found: Hypotheses) -> bool:
    elsewhere = np.linalg.norm(found.xy - found.xy[0], axis=1) > _USEFUL_SIGMA_M
    rival = found.support[elsewhere].max(initial=0)
    return bool(found.support[0] >= max(0.5, 1.25 * rival) and found.sigma_m[0] <= _MIN_SIGMA_M)


def _levelling(T_odometry_sensor: np.ndarray, found: Hypotheses) -> np.ndarray | None:
    """The rotation that makes the odometry's z point up, if a hypothesis tells where up is."""
    up_in_sensor = found.T_world_sensor[:, 2, :3]
    up_in_sensor = up_in_sensor[np.isfinite(up_in_sensor).all(axis=1)]
    if not len(up_in_sensor):
        return None
    rotation, _ = Rotation.align_vectors([0, 0, 1], T_odometry_sensor[:3, :3] @ up_in_sensor[0])
    return np.asarray(rotation.as_matrix())
