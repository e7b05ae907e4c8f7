"""The localizer: a database, the encoder that made it, and how to search and refine."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pit30m_retrieval import __version__
from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.storage.inputs import as_positions
from pit30m_retrieval.database.storage.parts import digest_of
from pit30m_retrieval.datamodules.fast_embedding import LiveEmbed
from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.distributed.ranks import choose_device
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.intensity import points_for_map, scaled_for_map
from pit30m_retrieval.frames.loading import as_image
from pit30m_retrieval.frames.table import RECORDING_SCALE, FrameTable, Sensor
from pit30m_retrieval.localization.arguments import as_number, without_torch
from pit30m_retrieval.localization.estimates import Estimate, Estimates, Outcome
from pit30m_retrieval.localization.fixes import name_far_fixes, refuse_degrees
from pit30m_retrieval.localization.map.map_encoder import encoder_of
from pit30m_retrieval.localization.map.map_verdict import map_problem
from pit30m_retrieval.localization.map.routes import Routes
from pit30m_retrieval.localization.refinement.apply import (
    as_intrinsics,
    may_fork,
    read_for_refining,
    refine_frames,
    refine_one,
)
from pit30m_retrieval.localization.refinement.choice import build_refiner, kept_refinement
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner
from pit30m_retrieval.localization.refinement.upright import retry_upright
from pit30m_retrieval.localization.retrieval import SearchSettings, retrieve
from pit30m_retrieval.localization.shared_answers import Embedded, SharedAnswers, embed_queries
from pit30m_retrieval.models.encoder import Encoder, UnusableReadingError

log = logging.getLogger(__name__)

_SEARCH = SearchSettings()


class Localizer:
    def __init__(
        self,
        database: Database,
        encoder: Encoder | None,
        search: SearchSettings,
        refiner: Refiner | None = None,
        precision: str | None = None,
    ) -> None:
        """Without an encoder, the queries' descriptors must be given."""
        self.database = database
        self.encoder = encoder
        self.search = search
        self._intensity_max = database.frames_at([0]).row(0).get(RECORDING_SCALE)
        self.refiner = refiner
        self.precision = precision
        self._embed = None
        if encoder and precision:
            self._embed = LiveEmbed(encoder, precision, database.frames_at, len(database))
        self.name = encoder.name if encoder else "descriptors"
        self.sensor = encoder.sensor if encoder else _sensor_of(database)
        self.routes = Routes(database)
        self.map_problem = map_problem(database)
        self.saved_work: Path | None = None  # where `localize_frames` saves, and resumes from

    def __reduce__(self) -> tuple[Any, ...]:
        """Our refiners hold caches that cannot be pickled, so they are built again."""
        parts = self.database, self.encoder, self.search
        if (settings := getattr(self.refiner, "settings", None)) is None:
            return type(self), (*parts, self.refiner, self.precision)
        return _with_new_refiner, (type(self), parts, type(self.refiner), settings, self.precision)

    @classmethod
    def open(
        cls,
        path: str | Path,
        *,
        refine: str | Mapping[str, Any] = "auto",
        radius_m: float = _SEARCH.radius_m,
        when_empty: str = _SEARCH.when_empty,
        device: str = "auto",
        precision: str | None = None,
        trust_code: bool = False,
    ) -> "Localizer":
        """Open a database written by `export`. The radius applies to calls that pass `gps`.

        `refine` is `none`, `lidar`, `camera`, settings such as `{"method": "camera", ...}`, or
        `auto` for the refinement that the map was exported with. `precision` is `float32`,
        `bfloat16`, `float16` or `int8`: the network is compiled for it, and then checked.
        """
        search = SearchSettings.parse({"radius_m": radius_m, "when_empty": when_empty})
        database = open_map(path)
        encoder = encoder_of(database, trust_code).to(choose_device(device))
        if refine == "auto":
            refine = kept_refinement(database, encoder.sensor, trust_code)
        spec = refine if isinstance(refine, Mapping) else {"method": refine}
        return cls(database, encoder, search, build_refiner(spec, database), precision)

    def localize(
        self,
        image: ArrayLike | None = None,
        points: ArrayLike | None = None,
        gps: ArrayLike | None = None,
        intrinsics: ArrayLike | None = None,
        height_m: float | None = None,
    ) -> Estimate:
        """Localize one frame.

        `image` is (H, W, 3) RGB or (H, W) grey. `points` is (N, 3) or (N, 4) in the sensor's
        frame. `gps` is (x, y) in the map's coordinates, and restricts the search. `intrinsics` is
        (fx, fy, cx, cy) or a camera matrix; by default, that of a map image of the same size.
        `height_m` is the sensor's rough z on the map, with which refinement tells storeys apart.
        """
        assert self.encoder is not None
        image, points, gps, intrinsics = map(without_torch, (image, points, gps, intrinsics))
        height_m = as_number(height_m, "height_m", "a number of metres")
        gps_xy = None if gps is None else as_positions(gps, "gps", single_row=True)
        if gps_xy is not None and len(gps_xy) == 1:
            refuse_degrees(self.database, gps_xy)
        values = self._reading(
            self.sensor, image, points, f"this map was made with {self.name}, which"
        )
        if (found := self._retrieve_one(values, gps_xy)) is None:
            return Estimates.unanswered(1, 1, Outcome.UNREADABLE).one(0, self.sensor)
        if self.refiner:
            if self.refiner.sensor != self.sensor:
                values = self._reading(self.refiner.sensor, image, points, "the refinement")
            if len(retrieved := found.hypotheses[0]):
                matrix = None
                if self.refiner.sensor == "image":
                    nearest = self.database.frames_at(retrieved.rows[:1])
                    matrix = as_intrinsics(intrinsics, values, nearest)
                reading = Reading(values, matrix, height_m=height_m)
                found.adopt(0, refine_one(self.refiner, reading, retrieved, self.sensor))
                self._retry_tilted(found, lambda _: reading, gps_xy)
        self._name_problems(found, gps_xy)
        return found.one(0, self.sensor, self.routes)

    def _retrieve_one(self, values: np.ndarray, gps_xy: np.ndarray | None) -> Estimates | None:
        assert self.encoder is not None
        try:
            descriptors = (self._embed or self.encoder.embed)(self.encoder.preprocess(values)[None])
        except UnusableReadingError:
            return None
        return retrieve(
            self.database, self.sensor, descriptors, gps_xy, self.search, with_hypotheses=True
        )

    def _retry_tilted(
        self,
        estimates: Estimates,
        read: Callable[[int], Reading | None],
        gps_xy: np.ndarray | None,
    ) -> None:
        def search(row: int, levelled: np.ndarray) -> Estimates | None:
            return self._retrieve_one(levelled, None if gps_xy is None else gps_xy[[row]])

        if self.encoder and self.refiner and self.sensor == self.refiner.sensor == "lidar":
            retry_upright(estimates, read, search, self.refiner)

    def _reading(
        self, sensor: Sensor, image: ArrayLike | None, points: ArrayLike | None, needed_by: str
    ) -> np.ndarray:
        if sensor == "image" and image is not None:
            return as_image(image)
        if sensor == "lidar" and points is not None:
            return points_for_map(points, self._intensity_max)
        raise UserError(f"{needed_by} needs {'image' if sensor == 'image' else 'points'}=")

    def embed_frames(self, queries: FrameTable, loader: LoaderSettings) -> Embedded:
        assert self.encoder is not None
        queries = scaled_for_map(queries, self.database.frames_at([0]))
        return embed_queries(self.encoder, queries, loader, self.saved_work)

    def localize_frames(
        self,
        queries: FrameTable,
        loader: LoaderSettings,
        embedded: Embedded | None = None,
        with_hypotheses: bool = False,
    ) -> Estimates:
        """Localize every row of a table. Its positions, if it has any, are never read.

        All ranks call this, share the work, and get the result.
        """
        require_gps(queries, self.search)
        if self.search.mode == "gps":
            require_same_coordinates(queries, self.database)
        refiner, with_hypotheses = self.refiner, with_hypotheses or self.refiner is not None
        answers = SharedAnswers(
            Estimates.unanswered(len(queries), self.search.candidates, Outcome.UNREADABLE),
            self._answers_folder(queries, loader, with_hypotheses),
        )
        estimates = answers.estimates
        fixes = queries.gps_xy if self.search.mode == "gps" else None

        def search(rows: np.ndarray, descriptors: np.ndarray) -> Estimates:
            gps_xy = None if fixes is None else fixes[rows]
            return retrieve(
                self.database, self.sensor, descriptors, gps_xy, self.search, with_hypotheses
            )

        def refine(rows: np.ndarray, found: Estimates) -> None:
            assert refiner is not None
            refine_frames(refiner, queries.take(rows), found, self.sensor, loader)

        def retry(rows: np.ndarray, found: Estimates) -> None:
            self._retry_tilted(
                found,
                lambda at: read_for_refining(scaled.row(int(rows[at])), "lidar", loader),
                None if fixes is None else fixes[rows],
            )

        answers.search(search, embedded or self.embed_frames(queries, loader))
        if refiner:
            answered, fork = estimates.candidates[:, 0] >= 0, may_fork(refiner)
            answers.improve("Refining", refine, answered, fork)
            if self.encoder and self.sensor == refiner.sensor == "lidar":
                scaled = scaled_for_map(queries, self.database.frames_at([0]))
                fork &= self.encoder.device.type == "cpu" and self.precision is None
                answers.improve("Levelling", retry, answered & ~estimates.accepted, fork)
        self._name_problems(estimates, fixes)
        return estimates

    def _answers_folder(
        self, queries: FrameTable, loader: LoaderSettings, with_hypotheses: bool
    ) -> Path | None:
        """Its name stands for all that the answers depend on, besides the queries' descriptors."""
        if self.saved_work is None:
            return None
        how = (__version__, self.search, getattr(self.refiner, "settings", None), with_hypotheses)
        recipe = f"{self.database.manifest.segments} {how}"
        if self.refiner and self.refiner.sensor != self.sensor:  # no descriptor shows what it skips
            recipe += loader.on_unreadable
        return self.saved_work / f"answers-{digest_of(recipe, queries.columns)}"

    def _name_problems(self, estimates: Estimates, gps_xy: np.ndarray | None) -> None:
        if gps_xy is not None:
            name_far_fixes(estimates, self.database, gps_xy)
        if self.map_problem:
            estimates.refuse(self.map_problem)


def open_map(path: str | Path) -> Database:
    """A map that has only just been made has given this warning already."""
    database = Database.open(path)
    if problem := map_problem(database):
        log.warning("no answer from %s will be accepted: %s", database.path, problem)
    return database


def _with_new_refiner(
    kind: type, parts: tuple[Any, ...], refiner: type, settings: Any, precision: str | None
) -> Any:
    return kind(*parts, refiner(parts[0], settings), precision)


def _sensor_of(database: Database) -> Sensor:
    return database.frames_at([0]).quaternion_axes


def require_gps(queries: FrameTable, search: SearchSettings) -> None:
    if search.mode == "gps" and not queries.has("gps_x", "gps_y"):
        raise UserError(
            f"search=gps needs a fix for the queries, and {queries.source} has none; "
            "add gps_x and gps_y (or gps_lat and gps_lon), or use search=global"
        )


def require_same_coordinates(queries: FrameTable, database: Database) -> None:
    if queries.crs and not database.crs:
        raise UserError(
            f"{queries.source} is in latitude and longitude, but the map does not name its "
            "projection; give the queries in the map's metres, or export it with a `crs` column"
        )
    if queries.crs and queries.crs != database.crs:
        raise UserError(
            f"{queries.source} is projected into {queries.crs}, and the map into {database.crs}; "
            "read the queries with the map's projection"
        )
