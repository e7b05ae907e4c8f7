"""From a scan in memory to its pose on NCLT, beside KISS-Matcher and MapClosures.

    python benchmarks/lidar_peers.py DATA [CACHE] --clock cpu  # needs the extra `peers`

KISS-Matcher registers the query to our top 5, and keeps the pose with the most inliers. MapClosures
needs joined scans, so it is given the 50 m around each query, joined by their true poses and at
no cost. GICP finishes the pose of both. Their map scans are in memory, where ours are read from the
map as they are needed. Errors are horizontal, as elsewhere in the results.
"""

import kiss_matcher
import numpy as np
import small_gicp
from map_closures.map_closures import MapClosures
from peers import compare, open_ours, parse_arguments

from pit30m_retrieval import read_table
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.geometry.poses import invert_pose, make_pose
from pit30m_retrieval.geometry.voxels import first_in_each_voxel

VOXEL_M, TOP = 0.5, 5
MAP_STRETCH_M, QUERY_STRETCH_M = 100, 50  # the first is MapClosures' default
QUERIES_A_DETECTOR = 20
SKIPPED_MAPS = 3  # MapClosures leaves out the latest ones


class Drive:
    def __init__(self, frames: FrameTable) -> None:
        self.scans = [load_reading(frames.row(row), "lidar") for row in range(len(frames))]
        self.poses = frames.sensor_poses("lidar")
        self.along_m = np.r_[0, np.linalg.norm(np.diff(frames.xy, axis=0), axis=1).cumsum()]

    def joined(self, row: int, length_m: float) -> np.ndarray:
        """The stretch around a scan, in its frame."""
        rows = np.flatnonzero(np.abs(self.along_m - self.along_m[row]) < length_m / 2)
        moves = invert_pose(self.poses[row]) @ self.poses[rows]
        parts = [
            self.scans[r][:, :3] @ T[:3, :3].T + T[:3, 3] for r, T in zip(rows, moves, strict=True)
        ]
        return first_in_each_voxel(np.vstack(parts), VOXEL_M / 2)

    def finish(self, points: np.ndarray, T_world_query: np.ndarray) -> np.ndarray:
        """The position after GICP to the nearest scan."""
        row = np.linalg.norm(self.poses[:, :3, 3] - T_world_query[:3, 3], axis=1).argmin()
        clouds = (one[:, :3].astype(float) for one in (self.scans[row], points))
        guess = invert_pose(self.poses[row]) @ T_world_query
        found = small_gicp.align(*clouds, guess, downsampling_resolution=VOXEL_M)
        return (self.poses[row] @ found.T_target_source)[:2, 3]


def by_kiss_matcher(mapped: Drive, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    found = []
    for row in rows[:TOP]:
        matcher = kiss_matcher.KISSMatcher(VOXEL_M)
        solution = matcher.estimate(points[:, :3], mapped.scans[row][:, :3])
        pose = mapped.poses[row] @ make_pose(solution.rotation, solution.translation)
        found.append((matcher.get_num_final_inliers(), pose))
    return mapped.finish(points, max(found, key=lambda one: one[0])[1])


class Closures:
    """A detector keeps every query too, and slows down, so each serves only a few."""

    def __init__(self, mapped: Drive, queries: int) -> None:
        middles_m = np.arange(0, mapped.along_m[-1], MAP_STRETCH_M / 2)
        self.mapped, self.anchors = mapped, np.searchsorted(mapped.along_m, middles_m).tolist()
        self.anchors += self.anchors[-1:] * SKIPPED_MAPS
        local_maps = [mapped.joined(row, MAP_STRETCH_M) for row in self.anchors]
        self.turns = []
        for _ in range(queries // QUERIES_A_DETECTOR + 1):
            detector = MapClosures()
            for number, points in enumerate(local_maps):
                detector.get_closures(number, points)
            self.turns += [(detector, len(local_maps) + n) for n in range(QUERIES_A_DETECTOR)]

    def localize(self, joined: np.ndarray, points: np.ndarray) -> np.ndarray | None:
        detector, number = self.turns.pop(0)
        closures = detector.get_closures(number, joined)
        if not (closures := [one for one in closures if one.source_id < len(self.anchors)]):
            return None
        best = max(closures, key=lambda one: one.number_of_inliers)
        T_world_anchor = self.mapped.poses[self.anchors[best.source_id]]
        return self.mapped.finish(points, T_world_anchor @ invert_pose(np.asarray(best.pose)))


def main() -> None:
    options = parse_arguments(__doc__, "lidar_peers")
    table = options.data / "nclt_scans" / "frames.csv"
    mapped, queries = map(Drive, benchmark_frames(read_table(table)))
    ours, retrieval = open_ours(table, options.cache, "model=spectral", "refine=lidar")
    scans = queries.scans
    rows = range(0, len(scans), options.every)
    closures = Closures(mapped, len(rows))
    joined = {row: queries.joined(row, QUERY_STRETCH_M) for row in rows}
    methods = {
        "Ours": lambda row: ours.localize(points=scans[row]).xy,
        "KISS-Matcher": lambda row: by_kiss_matcher(
            mapped, scans[row], retrieval.localize(points=scans[row]).hypotheses.rows
        ),
        "MapClosures": lambda row: closures.localize(joined[row], scans[row]),
        "Retrieval alone": lambda row: retrieval.localize(points=scans[row]).xy,
    }
    compare(methods, {row: queries.poses[row, :2, 3] for row in rows}, options.clock)


if __name__ == "__main__":
    main()
