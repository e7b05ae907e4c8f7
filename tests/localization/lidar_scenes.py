"""Synthetic scenes with known poses, swept by a ray caster that shares no code with the package."""

import numpy as np
from scipy.spatial.transform import Rotation

FAR = 1000.0


def pose(x, y, yaw_deg=0.0, pitch_deg=0.0, roll_deg=0.0, z=1.7):
    T = np.eye(4)
    T[:3, :3] = Rotation.from_euler("ZYX", [yaw_deg, pitch_deg, roll_deg], degrees=True).as_matrix()
    T[:3, 3] = x, y, z
    return T


def error(T, truth):
    """Metres and degrees."""
    turn = Rotation.from_matrix(T[:3, :3].T @ truth[:3, :3])
    return np.linalg.norm(T[:3, 3] - truth[:3, 3]), np.degrees(turn.magnitude())


def box(x, y, length, width, height, bottom=0.0):
    return [[x - length / 2, y - width / 2, bottom], [x + length / 2, y + width / 2, height]]


def floor():
    return [box(0, 0, FAR, FAR, 0, bottom=-1)]


def street(seed, x=0.0):
    """Houses and poles along the x axis, for 60 m either side of `x`."""
    rng, boxes = np.random.default_rng(seed), floor()
    for side in (-1, 1):
        for along in x + np.arange(-60, 61, 12) + rng.uniform(-3, 3, 11):
            boxes.append(box(along, side * rng.uniform(11, 18), *rng.uniform(5, 10, 3)))
            boxes.append(box(along + rng.uniform(0, 9), side * rng.uniform(4, 6), 0.4, 0.4, 5))
    return boxes


def corridor(width, height=4.0, roofed=False):
    walls = [box(0, side * (width / 2 + 0.5), FAR, 1, height) for side in (-1, 1)]
    return floor() + walls + [box(0, 0, FAR, width, height + 1, bottom=height)] * roofed


def colonnade():
    poles = [box(x, y, 0.6, 0.6, 5) for x in range(-90, 91, 6) for y in (-4, 5)]
    return corridor(16) + poles


def sweep(boxes, T, seed=0, beams=24, azimuths=360, range_m=60.0, noise_m=0.01, fan_deg=(-22, 14)):
    """(N, 4) points in the sensor's frame. All sweeps share their rays, which is the hard case."""
    rays = _rays(beams, azimuths, fan_deg)
    inverse = 1 / (T[:3, :3] @ rays.T + 1e-12)
    ranges = np.full(len(rays), np.inf)
    for corners in np.array(boxes) - T[:3, 3]:
        low, high = corners[:, :, None] * inverse
        enter, leave = np.minimum(low, high).max(axis=0), np.maximum(low, high).min(axis=0)
        ranges = np.where((enter > 0) & (enter <= leave), np.minimum(ranges, enter), ranges)
    ranges += np.random.default_rng(seed).normal(0, noise_m, len(rays))
    seen = ranges < range_m
    points = np.zeros((seen.sum(), 4), np.float32)
    points[:, :3] = rays[seen] * ranges[seen, None]
    return points


def tunnel(T, seed=0, radius_m=5.0, bend_m=np.inf, beams=24, range_m=60.0):
    """A round tunnel along x, or bending left round (0, `bend_m`), with a level floor."""
    rays = _rays(beams, 360, (-22, 14))
    directions, ranges = rays @ T[:3, :3].T, np.zeros(len(rays))
    for _ in range(80):  # each step goes as far as the nearest surface is away
        x, y, z = (T[:3, 3] + directions * ranges[:, None]).T
        across = y if np.isinf(bend_m) else bend_m - np.hypot(x, y - bend_m)
        clearance = np.minimum(radius_m - np.hypot(across, z - 1), z)
        ranges += clearance
    seen = (clearance < 0.02) & (ranges < range_m)
    ranges += np.random.default_rng(seed).normal(0, 0.01, len(rays))
    return np.column_stack([rays * ranges[:, None], 0 * ranges])[seen].astype(np.float32)


def _rays(beams, azimuths, fan_deg):
    up, around = np.meshgrid(
        np.radians(np.linspace(*fan_deg, beams)), (np.arange(azimuths) + 0.5) * 2 * np.pi / azimuths
    )
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], axis=-1)
    return rays.reshape(-1, 3)


def hedges(T, seed=0, **sensor):
    """Leaves move between visits, so each sweep has its own roughness."""
    points = sweep(corridor(8, height=2.5), T, seed, **sensor)
    leaves = points[:, :3] @ T[2, :3] + T[2, 3] > 0.1
    points[leaves, :2] += np.random.default_rng(seed).normal(0, 0.25, (leaves.sum(), 2))
    return points


def narrowed(points, degrees):
    return points[np.abs(np.degrees(np.arctan2(points[:, 1], points[:, 0]))) < degrees / 2]


def flattened(points, height_m=1.7):
    """As a BEV image of 0.4 m pixels is read: grey counts the voxels over the ground."""
    voxels = np.unique(np.rint(points[points[:, 2] > 0.3 - height_m, :3] / 0.4), axis=0)
    pixels, counts = np.unique(voxels[:, :2], axis=0, return_counts=True)
    flat = np.column_stack([0.4 * pixels, 0 * counts, np.minimum(counts, 10) / 10])
    return flat[np.abs(flat[:, :2]).max(axis=1) <= 30].astype(np.float32)
