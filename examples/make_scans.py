"""Write two synthetic drives as a SLAM system would leave them, for the tutorial.

python examples/make_scans.py drives
"""

import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pit30m_retrieval.geometry.poses import make_pose, rotation_from_yaw
from pit30m_retrieval.simulation.city import City
from pit30m_retrieval.simulation.conditions import Conditions
from pit30m_retrieval.simulation.lidar import Lidar
from pit30m_retrieval.simulation.world import SENSOR_HEIGHT_M, World

SPEED_M_S = 8


def record(folder: Path, world: World, route_m: np.ndarray, left_m: float) -> None:
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    route, lidar, rows = world.city.route, Lidar(), []
    for number, along_m in enumerate(route_m):
        rotation, time_s = rotation_from_yaw(route.yaw_rad(along_m)), along_m / SPEED_M_S
        position = [*route.position(along_m), SENSOR_HEIGHT_M] + left_m * rotation[:, 1]
        points, _ = lidar.render(world.view(make_pose(rotation, position), time_s))
        points.astype(np.float32).tofile(folder / f"scans/{number:06d}.bin")
        rows.append([time_s, *position, *Rotation.from_matrix(rotation).as_quat()])
    np.savetxt(folder / "poses.txt", rows, "%.6f", header="time x y z qx qy qz qw")


if __name__ == "__main__":
    drives, city = Path(sys.argv[1]), City(seed=0)
    clear, rain = (World(city, Conditions.draw(sky, n)) for n, sky in enumerate(("clear", "rain")))
    record(drives / "monday", clear, np.arange(0, 120, 2.0), left_m=0)
    record(drives / "tuesday", rain, np.arange(5, 110, 10.0), left_m=0.6)
