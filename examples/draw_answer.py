"""Draw one answer on the tutorial's map, as in the README.

Run it in the tutorial's folder: python examples/draw_answer.py answer.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from pit30m_retrieval import Localizer


def structure(scan: str, T_world_sensor: np.ndarray) -> np.ndarray:
    """The x and y in the world of the scan's points that are above the cars."""
    points = np.fromfile(scan, np.float32).reshape(-1, 4)[:, :3]
    points = points[points[:, 2] > 0]
    return (points @ T_world_sensor[:3, :3].T + T_world_sensor[:3, 3])[:, :2].T


scan, truth = "drives/tuesday/scans/000006.bin", np.loadtxt("drives/tuesday/poses.txt")[6, 1:3]
points = np.fromfile(scan, np.float32).reshape(-1, 4)
plain, refining = Localizer.open("map", refine="none"), Localizer.open("map")
frames = plain.database.frames
poses = frames.sensor_poses("lidar")
city = np.hstack([structure(frames.row(row)["lidar"], pose) for row, pose in enumerate(poses)])

figure = Figure((12, 3.6), layout="constrained")
whole, *close = figure.subplots(1, 3)
for panel, localizer, step in zip(close, (plain, refining), ("Retrieved", "Refined"), strict=True):
    estimate = localizer.localize(points=points)
    panel.plot(*city, ".", color="0.7", markersize=1)
    panel.plot(*structure(scan, estimate.T_world_sensor), ".", color="#d9480f", markersize=1.5)
    panel.plot(*estimate.xy, "o", color="#d9480f")
    panel.set(xlim=truth[0] + np.array([-20, 20]), ylim=truth[1] + np.array([-16, 16]))
    panel.set_title(f"{step}: {np.linalg.norm(estimate.xy - truth):.2f} m off")
whole.plot(*city, ",", color="0.6")
whole.plot(*frames.xy.T, ".", color="#1c5fae", markersize=3, label="map frames")
whole.plot(*estimate.xy, "o", color="#d9480f", label="the new scan")
whole.set(title="A map of the synthetic city", xlim=(-25, 100), ylim=(-30, 70))
whole.legend(loc="upper left", frameon=False)
for panel in (whole, *close):
    panel.set(aspect="equal", xticks=[], yticks=[])
figure.savefig(sys.argv[1], dpi=100)
