"""Drawing views of a table's frames, for either sensor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pit30m_retrieval.datamodules.grid import grid_of_cells
from pit30m_retrieval.datamodules.views.lidar import LidarViews, PosedScan, ViewScale
from pit30m_retrieval.datamodules.views.photographs import image_view
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import UnreadableFrameError, load_reading
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.geometry.voxels import first_in_each_voxel
from pit30m_retrieval.settings import FROM_CONF, Share

LEAF_FRAMES = 128  # of a tree over a whole table; with SciPy's 10 it takes 70 bytes a frame
_MEASURED_FRAMES = 50
_NEIGHBOURS = 4
_NEIGHBOUR_CHOICES = 64
_CACHE_BYTES = 2**29  # in each loading process
# A full sweep is thinned first, to voxels finer than the encoders' own, as views cost by the point.
_MOST_POINTS_UNTHINNED = 10_000
_VOXELS_PER_REACH = 150
_SHIFT_WITHOUT_HEADING = 1 / 3  # the label cannot follow then, so the move must stay small


class ViewSettings(LidarViews, conf="train.views"):
    enabled: bool = FROM_CONF
    plain_share: Share = FROM_CONF


@dataclass(frozen=True)
class View:
    reading: np.ndarray
    T_world_sensor: np.ndarray  # its rotation is NaN where the frame has no heading
    is_plain: bool = False

    @cached_property
    def has_heading(self) -> bool:
        return not np.isnan(self.T_world_sensor[0, 0])


class ViewSource:
    def __init__(self, frames: FrameTable, sensor: Sensor, settings: ViewSettings) -> None:
        self.frames = frames.in_one_piece()
        self.sensor = sensor
        self.settings = settings
        self.scale = None
        if sensor == "lidar":
            self.scale = ViewScale.measure(list(sample_readings(frames, sensor)), spacing_m(frames))
        if self.scale and self.scale.needs_neighbours:  # here, so that loader workers share them
            self._xyz = frames.kept("xyz", lambda: frames.xyz)
            self._grid = grid_of_cells(frames.xy, self.scale.neighbour_radius_m, frames.kept)
        self._cache: dict[int, View] = {}
        self._cached_bytes = 0
        # Of cached rows: `T_frame_world`, and the rows nearby.
        self._surroundings: dict[int, tuple[np.ndarray, list[int]]] = {}

    @property
    def step_m(self) -> float:
        """The distance at which two views begin to count as different places."""
        return self.scale.step_m if self.scale else spacing_m(self.frames)

    def draw(self, row: int, rng: np.random.Generator) -> View:
        """It depends on the row and the generator alone, and not on what was drawn before."""
        frame = self.plain(row)
        if rng.random() < self.settings.plain_share:
            return frame
        if self.scale is None:
            return View(image_view(frame.reading, rng), frame.T_world_sensor)
        if not frame.has_heading:
            shift_steps = self.settings.shift_steps * _SHIFT_WITHOUT_HEADING
            near = self.settings.model_copy(update={"shift_steps": shift_steps, "far_share": 0})
            return View(near.draw(frame.reading, rng, self.scale)[0], frame.T_world_sensor)
        neighbours = self._neighbours(row, rng) if self.scale.needs_neighbours else []
        points, T_frame_view = self.settings.draw(frame.reading, rng, self.scale, neighbours)
        return View(points, frame.T_world_sensor @ T_frame_view)

    def plain(self, row: int) -> View:
        if (cached := self._cache.get(row)) is not None:
            return cached
        frame = self.frames.take(np.array([row]))
        reading = load_reading(frame.row(0), self.sensor)
        if self.scale and len(reading) > _MOST_POINTS_UNTHINNED:
            reading = first_in_each_voxel(reading, self.scale.reach_m / _VOXELS_PER_REACH)
        while self._cache and self._cached_bytes + reading.nbytes > _CACHE_BYTES:
            oldest = next(iter(self._cache))
            self._cached_bytes -= self._cache.pop(oldest).reading.nbytes
            self._surroundings.pop(oldest, None)
        self._cache[row] = view = View(reading, frame.sensor_poses(self.sensor)[0], is_plain=True)
        self._cached_bytes += reading.nbytes
        return view

    def _neighbours(self, row: int, rng: np.random.Generator) -> list[PosedScan]:
        if row not in self._surroundings:
            assert self.scale is not None
            pose, radius_m = self.plain(row).T_world_sensor, self.scale.neighbour_radius_m
            rows = self._grid.around(row)
            apart_m = np.linalg.norm(self._xyz[rows] - pose[:3, 3], axis=1)
            nearest = np.argsort(apart_m, kind="stable")[:_NEIGHBOUR_CHOICES]
            near = rows[nearest[apart_m[nearest] < radius_m]].tolist()
            self._surroundings[row] = invert_pose(pose), near
        (T_frame_world, near), scans = self._surroundings[row], []
        for chance in rng.random(_NEIGHBOURS).tolist():
            try:
                other = self.plain(near[int(chance * len(near))])
            except UnreadableFrameError:  # it is reported when its own turn comes
                continue
            if other.has_heading:
                scans.append((other.reading, T_frame_world @ other.T_world_sensor))
        return scans


def sample_readings(frames: FrameTable, sensor: Sensor) -> Iterator[np.ndarray]:
    """A few dozen readings, spread over the table."""
    frames.require_sensor(sensor)
    problem, found = None, False
    for row in np.linspace(0, len(frames) - 1, min(len(frames), _MEASURED_FRAMES), dtype=int):
        try:
            reading = load_reading(frames.row(int(row)), sensor)
        except UnreadableFrameError as error:
            problem = error
            continue
        found = True
        yield reading
    if not found:
        raise UserError(f"none of the frames drawn from {frames.source} can be read: {problem}")


def spacing_m(frames: FrameTable) -> float:
    """The usual distance from a frame to the next, in whatever order the rows are."""
    return float(frames.kept("spacing_m", lambda: np.array([_spacing_m(frames.xy)]))[0])


def _spacing_m(positions: np.ndarray) -> float:
    # As complex numbers, rows sort many times faster.
    xy = np.sort(positions.view(np.complex128), axis=0)
    xy = xy[np.r_[True, xy[1:, 0] != xy[:-1, 0]]].view(np.float64)
    if len(xy) < 3:
        return 1.0
    # Along a route, the second nearest frame is the farther of the two neighbours.
    some = xy[:: 1 + len(xy) // 10_000]
    return float(np.median(KDTree(xy, LEAF_FRAMES, balanced_tree=False).query(some, [3])[0]))
