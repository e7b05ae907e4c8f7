"""A cloud of any size, read block by block into the world's coordinates."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyproj

from pit30m_retrieval.datasets.common.own_world import OwnWorld
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.sensors.cloud_records import read_blocks
from pit30m_retrieval.frames.sensors.clouds import full_scale, split_fields
from pit30m_retrieval.frames.storage.access import error_reason
from pit30m_retrieval.geometry import geodesy

_LAS = (".las", ".laz")
SUFFIXES = (".pcd", ".ply", *_LAS)

_BLOCK_POINTS = 2_000_000
_MAX_COORDINATE_M = 1e8  # beyond the Earth: a mark for no return
_COARSE_STEP_M = 0.1
_NOISE_CLASSES = (7, 18)  # of LAS
_MAX_SCALE_ERROR = 0.01


class CloudFile:
    def __init__(self, path: Path, world: OwnWorld, crs: str | None) -> None:
        self.path, self._world = path, world
        self.notes: list[str] = []
        self.crs: str | None = None  # of the world
        self._to_metres: pyproj.Transformer | None = None
        self._height_unit_m = 1.0
        with self._reading():
            own = pyproj.CRS.from_user_input(crs) if crs else self._las_crs()
            if own is not None and (own.is_projected or own.is_geographic):
                self._adopt(own)

    def blocks(self, intensity_max: float | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(N, 3) float64 positions, and (N,) intensities in 0-1."""
        with self._reading():
            for axes, raw in self._raw_blocks():
                xyz = self.in_world(np.stack(axes, axis=1, dtype=np.float64))
                valid = (np.abs(xyz) < _MAX_COORDINATE_M).all(axis=1)
                if not valid.any():
                    continue
                self._check_precision(axes[0][valid], axes[1][valid])
                raw = np.zeros(len(xyz), np.float32) if raw is None else np.nan_to_num(raw)
                if intensity_max is None and (raw > 0).any():
                    intensity_max = full_scale([raw[raw > 0]])
                yield xyz[valid], np.clip(raw[valid] / (intensity_max or 1), 0, 1)

    def in_world(self, xyz: np.ndarray) -> np.ndarray:
        if self._to_metres:
            xy = self._to_metres.transform(xyz[:, 0], xyz[:, 1])
            xyz = np.column_stack([*xy, xyz[:, 2]])
        if self._height_unit_m != 1:
            xyz = xyz * [1, 1, self._height_unit_m]
        return xyz if self._world.is_ours else xyz @ self._world.R_world_model.T * self._world.scale

    def _adopt(self, own: pyproj.CRS) -> None:
        """Its own grid stays if its metres are those on the ground. Otherwise UTM is taken."""
        if not self._world.is_ours:
            raise UserError(f"it is in {own.name}, which leaves no room for data.up or data.scale")
        flat, axes = own.to_2d(), own.axis_info
        if len(axes) > 2 or flat.is_projected:
            self._height_unit_m = axes[-1].unit_conversion_factor
        x, y, _ = next(self._raw_blocks(), (np.full((3, 1), np.nan), None))[0]
        middle = np.array([[np.nanmedian(x), np.nanmedian(y)]], dtype=np.float64)
        lat_deg, lon_deg = geodesy.unproject(middle, flat.to_wkt())
        if not abs(lat_deg[0]) <= 90:
            raise UserError(f"its points lie outside {own.name}; give the right one as data.crs")
        if flat.is_projected and axes[0].unit_conversion_factor == 1:
            self.crs = flat.to_string()
            if abs(geodesy.scale_factor(lat_deg, lon_deg, self.crs)[0] - 1) < _MAX_SCALE_ERROR:
                return
        self.crs = geodesy.utm_crs(lat_deg, lon_deg)
        self._to_metres = pyproj.Transformer.from_crs(flat, self.crs, always_xy=True)
        self.notes.append(f"{flat.name} is not in true metres, so the map is in {self.crs}")

    def _las_crs(self) -> pyproj.CRS | None:
        if self.path.suffix.lower() not in _LAS:
            return None
        with import_extra("laspy", "las").open(self.path) as reader:
            found: pyproj.CRS | None = reader.header.parse_crs()
        return found

    def _raw_blocks(self) -> Iterator[tuple[list[np.ndarray], np.ndarray | None]]:
        if (suffix := self.path.suffix.lower()) not in _LAS:
            with self.path.open("rb") as file:
                yield from map(split_fields, read_blocks(file, suffix == ".ply", _BLOCK_POINTS))
            return
        with import_extra("laspy", "las").open(self.path) as reader:
            found, count = 0, reader.header.point_count
            for block in reader.chunk_iterator(_BLOCK_POINTS):
                found += len(block)
                real = ~np.isin(block.classification, _NOISE_CLASSES)
                *axes, raw = (np.asarray(block[name])[real] for name in (*"xyz", "intensity"))
                # The field has 16 bits, but most writers fill only 8 of them.
                yield axes, raw.astype(np.float32)
        if found < count:
            raise UserError(f"it is cut short: {found:,} of {count:,} points are there")

    def _check_precision(self, x: np.ndarray, y: np.ndarray) -> None:
        step_m = self._world.scale * float(np.spacing(max(np.abs(x).max(), np.abs(y).max())))
        if step_m > _COARSE_STEP_M and not self.notes:
            self.notes.append(
                f"its {x.dtype} coordinates move in steps of {step_m:g} m, which limits the "
                "answers; save it as LAS, or with an offset taken off"
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        errors: tuple[type[Exception], ...] = (ValueError, RuntimeError)
        if self.path.suffix.lower() in _LAS:
            errors += (import_extra("laspy", "las").LaspyException,)
        try:
            yield
        except errors as error:
            raise UserError(f"cannot read {self.path}: {error_reason(error)}") from error
