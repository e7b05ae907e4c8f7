"""From an image in memory to its pose on the kitchen, beside pycolmap.

    python benchmarks/camera_peers.py DATA [CACHE] --clock cpu  # needs the extra `peers`

Both take their 25 candidates from `vlad`, and its time counts for both. pycolmap runs with its
defaults on one thread: SIFT, and PnP on points that it triangulated from the map's poses. Its own
matcher is over ten times slower than a matrix product, so it is timed in two forms: with NumPy
matching for it by the same rules, and as it comes, on every fifth query.
The map's features are in its memory, where ours are read from the map as they are needed.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pycolmap
from peers import compare, open_ours, parse_arguments

from pit30m_retrieval import Localizer, read_table
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import INTRINSICS, FrameTable
from pit30m_retrieval.geometry.poses import invert_pose
from pit30m_retrieval.models.preprocessing import sift

ONE_THREAD = {"num_threads": 1}
RULES = pycolmap.FeatureMatchingOptions().sift
SETTINGS = "model=vlad", "refine=camera"


def triangulate(frames: FrameTable, names: list[str], folder: Path) -> None:
    images, path = Path(frames.row(0)["image"]).parent, folder / "features.db"
    fx, fy, cx, cy = frames.numbers(*INTRINSICS)[0]
    lens = {"camera_model": "PINHOLE", "camera_params": f"{fx},{fy},{cx + 0.5},{cy + 0.5}"}
    folder.mkdir(parents=True, exist_ok=True)
    pycolmap.extract_features(path, images, names, "SINGLE", lens, ONE_THREAD)
    pycolmap.match_sequential(path, ONE_THREAD, {"overlap": 5})  # 1, 2, 4, 8 and 16 frames ahead
    posed = pycolmap.Reconstruction()
    with pycolmap.Database.open(path) as database:
        posed.add_camera_with_trivial_rig(database.read_all_cameras()[0])
        for name, pose in zip(names, invert_pose(frames.sensor_poses("image")), strict=True):
            number = database.read_image_with_name(name).image_id
            image = pycolmap.Image(name=name, camera_id=1, image_id=number)
            posed.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pose[:3]))
    pycolmap.triangulate_points(posed, path, images, folder, options=ONE_THREAD)


class Image:
    def __init__(
        self, keypoints: pycolmap.FeatureKeypoints, descriptors: pycolmap.FeatureDescriptors
    ) -> None:
        self.features = keypoints, descriptors
        self.unit = descriptors.data / np.float32(512)


Match = Callable[[Image, Image], np.ndarray]  # gives (M, 2) indices


def match_by_numpy(ours: Image, theirs: Image) -> np.ndarray:
    """Mutual nearest neighbours that pass COLMAP's tests of the angle and its ratio."""
    cosines, rows = ours.unit @ theirs.unit.T, np.arange(len(ours.unit))
    nearest = cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    mutual = best == cosines.max(axis=0)[nearest]
    cosines[rows, nearest] = 0
    angle, next_angle = np.arccos(np.minimum([best, cosines.max(axis=1)], 1))
    kept = mutual & (angle < RULES.max_distance) & (angle < RULES.max_ratio * next_angle)
    return np.column_stack([rows, nearest])[kept]


class Colmap:
    def __init__(self, frames: FrameTable, folder: Path) -> None:
        names = [Path(path).name for path in frames.columns["image"].to_pylist()]
        if not (folder / "points3D.bin").exists():
            triangulate(frames, names, folder)
        model = pycolmap.Reconstruction(folder)
        self.camera, self.views = model.cameras[1], []
        self.extractor = pycolmap.FeatureExtractor.create(ONE_THREAD)
        self.matcher = pycolmap.FeatureMatcher.create(ONE_THREAD)
        self.points = {number: point.xyz for number, point in model.points3D.items()}
        with pycolmap.Database.open(folder / "features.db") as database:
            for image in map(model.find_image_with_name, names):
                seen = [one.point3D_id if one.has_point3D() else -1 for one in image.points2D]
                # Matching does not use the keypoints' scales and angles.
                xy = database.read_keypoints(image.image_id)[:, :2]
                keypoints = pycolmap.keypoints_from_matrix(np.hstack([xy, np.ones_like(xy)]))
                view = Image(keypoints, database.read_descriptors(image.image_id))
                self.views.append((view, np.array(seen)))

    def match(self, ours: Image, theirs: Image) -> np.ndarray:
        return self.matcher.match(*ours.features, *theirs.features)

    def localize(self, image: np.ndarray, rows: np.ndarray, match: Match) -> np.ndarray | None:
        grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        keypoints, descriptors = self.extractor.extract_from_uint8_array(grey)
        pairs, query = [], Image(keypoints, descriptors)
        for view, seen in (self.views[row] for row in rows):
            ours, matched = match(query, view).T
            pairs.append(np.column_stack([ours, seen[matched]])[seen[matched] >= 0])
        ours, numbers = np.unique(np.vstack(pairs), axis=0).T
        xy = pycolmap.keypoints_to_matrix(keypoints)[ours, :2]
        points = np.array([self.points[number] for number in numbers.tolist()]).reshape(-1, 3)
        found = pycolmap.estimate_and_refine_absolute_pose(xy, points, self.camera)
        return found and found["cam_from_world"].inverse().translation


def main() -> None:
    options = parse_arguments(__doc__, "camera_peers")
    table = options.data / "kitchen" / "frames.csv"
    mapped, queries = benchmark_frames(read_table(table))
    cv2.setNumThreads(1)
    ours, retrieval = open_ours(table, options.cache, *SETTINGS, "model.share_sift=true")
    unshared, _ = open_ours(table, options.cache / "unshared", *SETTINGS)
    pycolmap.logging.minloglevel = 2
    colmap, rows = Colmap(mapped, options.cache / "colmap"), range(0, len(queries), options.every)
    images = {row: load_reading(queries.row(row), "image") for row in rows}

    truths = {row: queries.numbers("x", "y", "z")[row] for row in rows}

    def by_us(localizer: Localizer, row: int) -> np.ndarray:
        sift._detect.cache_clear()  # the method before has just seen this image
        return localizer.localize(images[row]).T_world_sensor[:3, 3]

    def by_colmap(match: Match, row: int) -> np.ndarray | None:
        sift._detect.cache_clear()
        return colmap.localize(images[row], retrieval.localize(images[row]).hypotheses.rows, match)

    first = {"Ours, with `model.share_sift=true`": partial(by_us, ours)}
    first["Ours, by default"] = partial(by_us, unshared)
    others = {
        "pycolmap, matched by NumPy": partial(by_colmap, match_by_numpy),
        "Retrieval alone": partial(by_us, retrieval),
    }
    compare(first | others, truths, options.clock)
    own = {"pycolmap, with its own matcher": partial(by_colmap, colmap.match)}
    compare(first | own, {row: truths[row] for row in rows[::5]}, options.clock)


if __name__ == "__main__":
    main()
