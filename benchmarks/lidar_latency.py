"""Time from a full sweep in memory to its refined pose, beside retrieval alone.

    python benchmarks/lidar_latency.py [--sweeps MAP.bin QUERY.bin] [--queries N]

The map is a lap of the synthetic city, and its queries are sweeps of about 120,000 points from
another trip. `--sweeps` takes two real KITTI sweeps of one place: the first joins the map, and
the second is the query, turned at random. The city then supplies the rival candidates, and
"metres" is the distance between the two sweeps, not an error.

"Driving" keeps the caches from one query to the next; "cold" opens the map anew for each.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from pit30m_retrieval.datamodules.stream import LoaderSettings
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table import QUATERNION
from pit30m_retrieval.frames.table_io import make_table
from pit30m_retrieval.geometry.poses import quaternions_from_rotations, rotation_from_yaw
from pit30m_retrieval.localization.localizer import Localizer
from pit30m_retrieval.localization.refinement.choice import keep_geometry
from pit30m_retrieval.mapping.export import export_map
from pit30m_retrieval.models.encoder import build_encoder
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.conditions import Conditions
from pit30m_retrieval.simulation.driving import drive
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.world import World

MAP_SPACING_M = 4.0
QUERY_SPACING_M = 1.0
REAL_PLACE = np.array([1000.0, 0.0, 0.0])


def export(folder: Path, city: City, real_sweep: Path | None) -> Path:
    """Half the azimuths are quicker to render, and still fill a map frame's quota of points."""
    world, lidar = World(city, Conditions.draw("clear", seed=1)), Lidar(64, 1000)
    along_m = np.arange(0, city.route.length_m, MAP_SPACING_M)
    poses = drive(city.route, along_m, np.random.default_rng(1))
    files = [folder / f"{index}.bin" for index in range(len(poses))]
    for file, pose, metres in zip(files, poses, along_m, strict=True):
        lidar.render(world.view(pose, metres / 8)).points.tofile(file)
    if real_sweep:
        files.append(real_sweep.absolute())
        poses = np.concatenate([poses, [np.eye(4)]])
        poses[-1, :3, 3] = REAL_PLACE
    values = np.column_stack([poses[:, :3, 3], quaternions_from_rotations(poses[:, :3, :3])])
    columns = dict(zip(("x", "y", "z", *QUATERNION), values.T, strict=True))
    frames = make_table({"lidar": [str(file) for file in files], **columns}, "the map")
    encoder = build_encoder({"encoder": "spectral"})
    database = export_map(encoder, frames, folder / "map", LoaderSettings(workers=0))
    assert database is not None
    return keep_geometry({"method": "lidar"}, database).path


def city_queries(city: City, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    world, lidar = World(city, Conditions.draw("overcast", seed=2)), Lidar(64, 2100)
    poses = drive(city.route, 20 + QUERY_SPACING_M * np.arange(count), np.random.default_rng(2))
    return [(lidar.render(world.view(pose, 0.0)).points, pose[:2, 3]) for pose in poses]


def real_queries(sweep: Path, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    queries = []
    for yaw_rad in np.random.default_rng(0).uniform(-np.pi, np.pi, count):
        points = load_reading({"lidar": str(sweep)}, "lidar")
        points[:, :3] = points[:, :3] @ rotation_from_yaw(yaw_rad)
        queries.append((points, REAL_PLACE[:2]))
    return queries


def measure(
    path: Path, refine: str, cold: bool, queries: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """A row a query: wall and CPU milliseconds, metres from its place, and whether accepted."""
    localizer = Localizer.open(path, refine=refine, device="cpu")
    localizer.localize(points=queries[-1][0])  # loads the kernels
    rows = []
    for points, xy in queries:
        if cold:
            localizer = Localizer.open(path, refine=refine, device="cpu")
        wall_s, cpu_s = time.perf_counter(), time.process_time()
        estimate = localizer.localize(points=points)
        spent_ms = 1000 * (time.perf_counter() - wall_s), 1000 * (time.process_time() - cpu_s)
        rows.append((*spent_ms, np.linalg.norm(estimate.xy - xy), estimate.accepted))
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", nargs=2, type=Path, metavar=("MAP", "QUERY"))
    parser.add_argument("--queries", type=int, default=30)
    arguments = parser.parse_args()
    city, (map_sweep, query_sweep) = City(seed=0), arguments.sweeps or (None, None)
    sets = {"synthetic": city_queries(city, arguments.queries)}
    if query_sweep:
        sets["real"] = real_queries(query_sweep, arguments.queries)
    print(
        f"{'sweeps':>10} {'points':>8} {'run':>14} {'wall ms':>8} {'p95':>6} {'CPU ms':>7} "
        f"{'ratio':>6} {'metres':>7} {'accepted':>9}"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = export(Path(folder), city, map_sweep)
        for name, queries in sets.items():
            baseline_ms = None
            for run, refine in {"retrieval": "none", "driving": "lidar", "cold": "lidar"}.items():
                wall_ms, cpu_ms, off_m, accepted = measure(path, refine, run == "cold", queries).T
                baseline_ms = baseline_ms or np.median(cpu_ms)
                print(
                    f"{name:>10} {len(queries[0][0]):8,} {run:>14} {np.median(wall_ms):8.1f} "
                    f"{np.percentile(wall_ms, 95):6.1f} {np.median(cpu_ms):7.1f} "
                    f"{np.median(cpu_ms) / baseline_ms:6.1f} {np.median(off_m):7.3f} "
                    f"{accepted.mean():9.0%}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
