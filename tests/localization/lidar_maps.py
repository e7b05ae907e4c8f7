"""Small maps of synthetic sweeps, and refining against them."""

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.database.writer import DatabaseWriter
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.localization.evidence.hypotheses import Hypotheses
from pit30m_retrieval.localization.refinement.refiner import Reading
from tests.localization.lidar_scenes import pose, sweep

LIDAR = {"method": "lidar"}
UTM = pose(585_000, 4_477_000, 30, z=230)


def as_database(folder, frames):
    with DatabaseWriter(folder / "map", frames, encoder=None) as writer:
        writer.add(np.ones((len(frames), 4), np.float32))
        return writer.finish()


def make_map(folder, frames, orientation="quaternion"):
    """`frames` are (points, pose) pairs."""
    (folder / "scans").mkdir()
    files = [folder / "scans" / f"{index}.bin" for index in range(len(frames))]
    for file, (points, _) in zip(files, frames, strict=True):
        points.tofile(file)
    poses = UTM @ np.array([T for _, T in frames])
    turns = Rotation.from_matrix(poses[:, :3, :3])
    columns = {"lidar": list(map(str, files)), **dict(zip("xyz", poses[:, :3, 3].T, strict=True))}
    if orientation == "quaternion":
        columns |= dict(zip(("qx", "qy", "qz", "qw"), turns.as_quat().T, strict=True))
    elif orientation == "yaw":
        columns["yaw_deg"] = turns.as_euler("ZYX", degrees=True)[:, 0]
    return as_database(folder, make_table(columns, "the test's map"))


def refine(refiner, points, rows=None, height_m=None):
    rows = np.arange(len(refiner.database)) if rows is None else np.asarray(rows)
    poses, ones = refiner.database.frames_at(rows).sensor_poses("lidar"), np.ones(len(rows))
    retrieved = Hypotheses(rows, poses, ones / 4, 3 * ones, ones < 0)
    return refiner.refine(Reading(points, height_m=height_m), retrieved)


def along(boxes, xs, pitch_deg=0.0, placed_at=0.0):
    return [
        (sweep(boxes, pose(x, 0, 0, pitch_deg), seed), pose(x + placed_at, 0, 0, pitch_deg))
        for seed, x in enumerate(xs)
    ]
