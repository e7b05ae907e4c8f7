"""Queries matched to their retrieved frames, on and off the map, for camera_confidence.py.

Descriptors, features and matches are cached, as they take most of the time.
"""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from PIL import Image
from scipy.spatial.distance import cdist

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.frames.loading import load_image_with_intrinsics
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.map.map_scale import scale_of
from pit30m_retrieval.localization.refinement.methods.camera import CameraRefiner, RefinerSettings
from pit30m_retrieval.localization.refinement.views.features import Features
from pit30m_retrieval.localization.refinement.views.map_view import MapView
from pit30m_retrieval.localization.resemblance import Profile, Resemblance, likeness

ENCODER = {"encoder": "image_cnn", "backbone": "timm/tf_efficientnet_lite0", "weights": "imagenet"}
ENCODER |= {"stages": 3, "pooling": "netvlad", "clusters": 32}
VOCABULARY_FRAMES = 100
OFF_MAP_EVERY = 3
RETRIEVED = 25


@dataclass(frozen=True)
class Case:
    name: str  # cases of one `source` are left out of a fit together
    source: str
    right_m: float  # a map frame this near is the right place
    left_out_m: float  # the stretch that an off-map query loses, to either side
    every: int = 1  # of the queries
    split: str | None = None
    features: tuple[str, ...] = ("rootsift", "xfeat")
    encoder_size: tuple[int, int] = (128, 192)
    shrunk_to: tuple[int, int] | None = None
    first_frames: int | None = None
    candidates: int = RETRIEVED  # how many are matched


CASES = [
    Case("kitti_camera", "kitti_camera", 5, 8),
    Case("kitchen", "kitchen", 5, 1),
    Case("london", "london", 25, 50, split="val", encoder_size=(224, 304)),
    Case("gardens_point", "gardens_point", 4, 20, every=3),
    Case("gardens_160x120", "gardens_point", 4, 20, 3, None, ("rootsift",), shrunk_to=(160, 120)),
    Case("nordland", "nordland", 400, 2000, every=3, first_frames=300),
    Case("city", "city", 5, 30, candidates=10),
    Case("city_160x96", "city", 5, 30, features=("rootsift",), shrunk_to=(160, 96), candidates=3),
]


@dataclass(frozen=True)
class Trial:
    query: Features
    views: list[MapView]
    pairs: list[np.ndarray]
    retrieved: Hypotheses
    place_m: float
    truth: np.ndarray  # T_world_camera
    on_map: bool


def cached(path: Path, make: Callable[[], object]):
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def frames_of(case: Case, data: Path, cache: Path) -> tuple[FrameTable, FrameTable]:
    table = data / case.source / "frames.csv"
    if case.source == "city" and not (table := cache / "city" / "frames.csv").exists():
        from fusion import record

        record(cache / "city", seed=1, hidden=0.9)  # the fusion's own figures are from seed 0
    mapped, queries = benchmark_frames(read_table(table), case.split)
    mapped = mapped.take(np.arange(len(mapped))[: case.first_frames])
    queries = queries.take(np.arange(len(queries))[: case.first_frames : case.every])
    if case.shrunk_to:
        folder = cache / f"{case.name}-images"
        return shrunk(mapped, case, folder / "map"), shrunk(queries, case, folder / "queries")
    return mapped, queries


def shrunk(frames: FrameTable, case: Case, folder: Path) -> FrameTable:
    sources = frames.columns["image"].to_pylist()
    paths = [str(folder / f"{row}.png") for row in range(len(frames))]
    if not Path(paths[-1]).exists():
        folder.mkdir(parents=True, exist_ok=True)
        for source, path in zip(sources, paths, strict=True):
            Image.open(source).resize(case.shrunk_to, Image.Resampling.BOX).save(path)
    changed = {"image": paths}
    if frames.has("fx"):
        scale = np.divide(case.shrunk_to, Image.open(sources[0]).size)
        focal, centre = frames.numbers("fx", "fy"), frames.numbers("cx", "cy")
        values = np.c_[focal * scale, (centre + 0.5) * scale - 0.5]
        changed |= dict(zip(("fx", "fy", "cx", "cy"), values.T, strict=True))
    return replace(frames, columns=pa.table(frames.columns.to_pydict() | changed))


def descriptor_distances(case: Case, mapped: FrameTable, queries: FrameTable) -> np.ndarray:
    import torch

    from pit30m_retrieval.datamodules.encoding import encode_frames
    from pit30m_retrieval.datamodules.stream import LoaderSettings
    from pit30m_retrieval.mapping.encoders import load_or_fit_encoder

    loader, model = LoaderSettings(), ENCODER | {"image_size": case.encoder_size}
    some = mapped.take(np.arange(0, len(mapped), 1 + len(mapped) // VOCABULARY_FRAMES))
    encoder = load_or_fit_encoder(None, model, some, loader, torch.device("cpu"), 0, False)
    ours, theirs = (encode_frames(encoder, one, loader, case.name) for one in (queries, mapped))
    return np.sqrt(np.maximum(2 - 2 * ours.descriptors @ theirs.descriptors.T, 0))


def searches(
    case: Case, distances: np.ndarray, apart_m: np.ndarray
) -> Iterator[tuple[int, bool, np.ndarray]]:
    """Each query's number, whether its stretch of the map is there, and its candidates."""
    for number, order in enumerate(np.argsort(distances, axis=1, kind="stable")):
        yield number, True, order[:RETRIEVED]
        elsewhere = order[apart_m[number, order] > case.left_out_m]
        if number % OFF_MAP_EVERY == 0 and len(elsewhere):
            yield number, False, elsewhere[:RETRIEVED]


def match_all(database: Database, features: str, queries: FrameTable, wanted: set) -> tuple:
    refiner = CameraRefiner(database, RefinerSettings(features=features))
    images = (load_image_with_intrinsics(queries.row(row)) for row in range(len(queries)))
    seen = [refiner.extract(*image) for image in images]
    views = {row: MapView.unpack(refiner.geometry[row]) for row in sorted(dict(wanted))}
    pairs = {(row, n): refiner.match(seen[n], views[row].features) for row, n in wanted}
    return seen, views, pairs


def trials_of(case: Case, features: str, data: Path, cache: Path) -> list[Trial]:
    mapped, queries = frames_of(case, data, cache)
    if not (path := cache / f"{case.name}-map").exists():
        with DatabaseWriter(path, mapped, encoder=None) as writer:
            writer.add(np.ones((len(mapped), 2), np.float32))
            writer.finish()
    database = Database.open(path)
    describe = partial(descriptor_distances, case, mapped, queries)
    distances = cached(cache / f"{case.name}.pickle", describe)
    found = list(searches(case, distances, cdist(queries.xy, mapped.xy)))
    wanted = {(row, n) for n, _, rows in found for row in rows[: case.candidates].tolist()}
    match = partial(match_all, database, features, queries, wanted)
    seen, views, pairs = cached(cache / f"{case.name}-{features}.pickle", match)

    scale, poses = scale_of(database), mapped.sensor_poses("image")
    truths, trials = queries.sensor_poses("image"), []
    for number, on_map, rows in found:
        nearest, background = distances[[number]][:, rows], distances[[number]]
        query = Profile(nearest, background)  # the contrast needs no more
        alike = Resemblance(query, None, mapped.xy[None, rows], scale, scale.place_m, None)
        support, sigma_m = likeness(nearest, alike.contrast)[0], np.ones(len(rows))
        retrieved = Hypotheses(rows, poses[rows], support, sigma_m, sigma_m < 0)
        matched = rows[: case.candidates]
        given = [views[row] for row in matched], [pairs[row, number] for row in matched]
        trials.append(Trial(seen[number], *given, retrieved, scale.place_m, truths[number], on_map))
    return trials
