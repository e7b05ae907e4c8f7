"""From an image in memory to its pose on the kitchen, beside pycolmap.

    python benchmarks/camera_peers.py DATA [CACHE] --clock cpu  # needs the extra `peers`

Both take their 25 candidates from `vlad`, and its time counts for both. pycolmap runs with its
defaults on one thread: SIFT, and PnP on points that it triangulated from the map's poses. Its own
matcher is over ten times slower than a matrix product, so NumPy matches for it, by the same rules.
The map's features are in its memory, where ours are read from the map as they are needed.
"""

from pathlib import Path

import cv2
import numpy as np
import pycolmap
from peers import compare, open_ours, parse_arguments

from pit30m_retrieval import read_table
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import INTRINSICS, FrameTable
from pit30m_retrieval.geometry.poses import invert_pose

ONE_THREAD = {"num_threads": 1}
RULES = pycolmap.FeatureMatchingOptions().sift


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


def unit(descriptors: pycolmap.FeatureDescriptors) -> np.ndarray:
    return descriptors.data / np.float32(512)


def match(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mutual nearest neighbours that pass COLMAP's tests of the angle and its ratio."""
    cosines, rows = ours @ theirs.T, np.arange(len(ours))
    nearest = cosines.argmax(axis=1)
    best = cosines[rows, nearest]
    mutual = best == cosines.max(axis=0)[nearest]
    cosines[rows, nearest] = 0
    angle, next_angle = np.arccos(np.minimum([best, cosines.max(axis=1)], 1))
    kept = mutual & (angle < RULES.max_distance) & (angle < RULES.max_ratio * next_angle)
    return rows[kept], nearest[kept]


class Colmap:
    def __init__(self, frames: FrameTable, folder: Path) -> None:
        names = [Path(path).name for path in frames.columns["image"].to_pylist()]
        if not (folder / "points3D.bin").exists():
            triangulate(frames, names, folder)
        model = pycolmap.Reconstruction(folder)
        self.camera, self.views = model.cameras[1], []
        self.extractor = pycolmap.FeatureExtractor.create(ONE_THREAD)
        self.points = {number: point.xyz for number, point in model.points3D.items()}
        with pycolmap.Database.open(folder / "features.db") as database:
            for image in map(model.find_image_with_name, names):
                seen = [one.point3D_id if one.has_point3D() else -1 for one in image.points2D]
                self.views.append((unit(database.read_descriptors(image.image_id)), np.array(seen)))

    def localize(self, image: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
        keypoints, descriptors = self.extractor.extract_from_uint8_array(grey)
        pairs, descriptors = [], unit(descriptors)
        for theirs, seen in (self.views[row] for row in rows):
            ours, matched = match(descriptors, theirs)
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
    ours, retrieval = open_ours(table, options.cache, "model=vlad", "refine=camera")
    pycolmap.logging.minloglevel = 2
    colmap, rows = Colmap(mapped, options.cache / "colmap"), range(0, len(queries), options.every)
    images = {row: load_reading(queries.row(row), "image") for row in rows}

    def by_colmap(row: int) -> np.ndarray | None:
        return colmap.localize(images[row], retrieval.localize(images[row]).hypotheses.rows)

    methods = {
        "Ours": lambda row: ours.localize(images[row]).T_world_sensor[:3, 3],
        "pycolmap": by_colmap,
        "Retrieval alone": lambda row: retrieval.localize(images[row]).T_world_sensor[:3, 3],
    }
    compare(methods, {row: queries.numbers("x", "y", "z")[row] for row in rows}, options.clock)


if __name__ == "__main__":
    main()
