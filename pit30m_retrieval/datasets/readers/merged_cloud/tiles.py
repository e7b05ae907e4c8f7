"""A cloud sorted into squares on disk, so that memory holds only a few at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from pit30m_retrieval.datasets.readers.merged_cloud.surfaces import VOXELS_M, layers, usual_gap_m
from pit30m_retrieval.geometry.voxels import thin
from pit30m_retrieval.progress import progress

_TILE_M = 64.0
_VOXEL_M = VOXELS_M["fine"]
_TILES_ACROSS = 2**25  # more than span the Earth
_BLOCK_BYTES = 2**26
_POINT = np.dtype((np.float32, 4))

Key = tuple[int, int]


class Tiles:
    """Points are float32 and measured from their tile's corner, which keeps them exact."""

    def __init__(self, folder: Path, blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        self._folder = folder
        self._keys: set[Key] = set()
        for xyz, intensity in progress(blocks, "Reading the cloud", unit="block"):
            self._add(xyz, intensity)
        if self._keys:
            self._clean()

    def all(self) -> list["Tile"]:
        return [Tile(self, key) for key in sorted(self._keys)]

    def points(self, key: Key, layer: str) -> np.ndarray:
        """(N, 5), of one of the `layers`."""
        if key not in self._keys:
            return np.empty((0, 5), np.float32)
        return np.fromfile(self._path(key, layer), np.float32).reshape(-1, 5)

    def _add(self, xyz: np.ndarray, intensity: np.ndarray) -> None:
        cells = np.floor(xyz[:, :2] / _TILE_M)
        points = np.empty(len(xyz), _POINT)
        points[:, :2], points[:, 2], points[:, 3] = (
            xyz[:, :2] - cells * _TILE_M,
            xyz[:, 2],
            intensity,
        )
        numbers = (cells[:, 0] * _TILES_ACROSS + cells[:, 1]).astype(np.int64)
        for rows in groups(numbers):
            key = int(cells[rows[0], 0]), int(cells[rows[0], 1])
            self._keys.add(key)
            with self._path(key).open("ab") as file:
                file.write(thin(points.take(rows, axis=0), _VOXEL_M).data)

    def _clean(self) -> None:
        # The fullest tile tells the density, as those at the rim hold little but strays.
        fullest = max(sorted(self._keys), key=lambda key: self._path(key).stat().st_size)
        gap_m = usual_gap_m(self._gathered(fullest))
        for key in progress(self._keys, "Finding surfaces", unit="tile"):
            for layer, points in layers(self._gathered(key), gap_m).items():
                self._path(key, layer).write_bytes(points.data)
            self._path(key).unlink()

    def _gathered(self, key: Key) -> np.ndarray:
        points = np.empty(0, _POINT)
        with self._path(key).open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                points = thin(np.vstack([points, np.frombuffer(block, _POINT)]), _VOXEL_M)
        return points

    def _path(self, key: Key, layer: str = "all") -> Path:
        return self._folder / f"{key[0]}_{key[1]}_{layer}"


@dataclass(frozen=True)
class Tile:
    """Its coordinates start at `origin`."""

    tiles: Tiles
    key: Key

    @property
    def origin(self) -> np.ndarray:
        return np.array([*self.key, 0]) * _TILE_M

    def holds(self, points: np.ndarray) -> np.ndarray:
        return _inside(points, 0)

    def points(self, layer: str, margin_m: float) -> np.ndarray:
        """With those of its neighbours that lie within the margin."""
        count, parts = int(np.ceil(margin_m / _TILE_M)), []
        for east, north in product(range(-count, count + 1), repeat=2):
            points = self.tiles.points((self.key[0] + east, self.key[1] + north), layer)
            points[:, :2] += east * _TILE_M, north * _TILE_M
            parts.append(points.compress(_inside(points, margin_m), axis=0))
        return np.vstack(parts)


def groups(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of each label."""
    order = np.argsort(labels, kind="stable")
    return filter(len, np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))


def _inside(points: np.ndarray, margin_m: float) -> np.ndarray:
    x, y = points[:, 0], points[:, 1]
    return np.asarray((np.minimum(x, y) >= -margin_m) & (np.maximum(x, y) < _TILE_M + margin_m))
