"""Where a bag's sensor was: from a pose file, a pose topic, `/tf`, or GNSS fixes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.datasets.readers.rosbag.clocks import Stamps, share_one_clock
from pit30m_retrieval.datasets.readers.rosbag.transforms import is_lasting, is_odometry
from pit30m_retrieval.datasets.readers.rosbag.unpacking import BagContent
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.trajectories import Trajectory, read_trajectory
from pit30m_retrieval.geometry.poses import R_LIDAR_CAMERA, invert_pose, make_pose

_BODY_FRAMES = ("base_link", "body", "base_footprint")
_T_BODY_CAMERA = make_pose(R_LIDAR_CAMERA, np.zeros(3))
_CLOUD_REACH_M = 20.0  # the middle of a sweep is nearer than this to its sensor


@dataclass(frozen=True)
class Placement:
    T_world_sensor: np.ndarray | None = None
    shared: bool = True  # whether the world is the same in other recordings


def read_timed_poses(path: Path) -> Trajectory:
    if (trajectory := read_trajectory(path)).timestamp_ns is None:
        raise UserError(f"{path} has no times to match a bag's frames by; give TUM poses")
    return trajectory


def settle_clocks(content: BagContent, sensor: str, from_file: Trajectory | None) -> None:
    streams = [content.sensors[sensor].stamps, content.fix_stamps]
    streams += [readings.stamps for name, readings in content.sensors.items() if name != sensor]
    streams += [content.poses.stamps] if content.poses else []
    frames = [content.sensors[sensor].frame, _body(content)]
    used = {child for frame in frames for child in content.tree.ancestry(frame)[:-1]}
    links = [content.tree.links[child] for child in used] if from_file is None else []
    streams += [link.stamps for link in links if link.moves]
    if from_file is not None and from_file.timestamp_ns is not None:
        streams = [*streams[:1], Stamps(*[from_file.timestamp_ns.tolist()] * 2), *streams[1:]]
    if share_one_clock([stream for stream in streams if stream.stamped_ns]):
        content.note("its topics are stamped by different clocks, so the bag's own time is used")


def place(content: BagContent, sensor: str, times_ns: np.ndarray, world: str | None) -> Placement:
    """From the pose topic, or else `/tf`. By default the world is `map` where `/tf` leads to it."""
    tree, frame = content.tree, content.sensors[sensor].frame
    if _is_world(content, frame):
        if sensor == "image":
            raise UserError(
                f"the image topic is in the world frame {frame}; choose the sensor's own"
            )
        frame = _body(content)
    if content.poses:
        start, body = content.poses.parent, _body(content)
        if (T_body_sensor := tree.between(body, frame, times_ns)) is None:
            content.note(f"/tf does not link {frame} to {body}; both are taken to be at one place")
            T_body_sensor = _T_BODY_CAMERA if sensor == "image" else np.eye(4)
        T_start_sensor = content.poses.at(times_ns, tree.max_gap_s, may_hold=False) @ T_body_sensor
        above = tree.world_above(start)
        world = world or (above if is_lasting(above) and not is_lasting(start) else start)
    else:
        start, T_start_sensor, world = frame, np.eye(4), world or tree.world_above(frame)
        if world in tree.ancestry(frame) and not tree.moves_in(world, frame):
            return Placement()
    if (T_world_start := tree.between(world, start, times_ns)) is None:
        known = ", ".join(tree.ancestry(start))
        raise UserError(f"data.world_frame={world}: /tf does not lead to it; choose from {known}")
    return Placement(T_world_start @ T_start_sensor, is_lasting(world) and tree.is_anchored(start))


def cloud_transforms(content: BagContent, rows: np.ndarray) -> np.ndarray | None:
    """(N, 4, 4) `T_body_file` of these clouds, if they were published in a world frame."""
    clouds, tree = content.sensors["lidar"], content.tree
    if not _is_world(content, clouds.frame):
        return None
    times_ns, body = clouds.stamps.times_ns[rows], _body(content)
    if content.poses and clouds.frame in tree.ancestry(content.poses.parent):
        T_file_start = tree.between(clouds.frame, content.poses.parent, times_ns)
        T_file_body = T_file_start @ content.poses.at(times_ns, tree.max_gap_s, may_hold=False)
    else:
        T_file_body = tree.between(clouds.frame, body, times_ns)
    assert T_file_body is not None
    centres = np.array(clouds.centres)[rows]
    distances_m = np.linalg.norm([centres, centres - T_file_body[:, :3, 3]], axis=2)
    known = np.isfinite(distances_m).all(axis=0)
    from_origin_m, from_body_m = np.median(distances_m[:, known], axis=1) if known.any() else (0, 0)
    if from_body_m > max(_CLOUD_REACH_M, 2 * from_origin_m):
        content.note(f"the clouds stay at the origin of {clouds.frame}, so they count as in {body}")
        return None
    content.note(f"the clouds are in the world frame {clouds.frame}, and are moved into {body}")
    return invert_pose(T_file_body)


def fixes_at(content: BagContent, times_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes, interpolated across twice the gap that poses are.

    Most receivers give one fix a second, which is also the default gap.
    """
    lat, lon = np.array(content.fixes).T
    places = np.column_stack([lat, np.unwrap(lon, period=360), 0 * lat])
    track = Trajectory(
        content.fix_stamps.times_ns, make_pose(np.full((len(lat), 3, 3), np.nan), places)
    )
    lat, lon, _ = poses_at(track, times_ns, 2 * content.tree.max_gap_s)[:, :3, 3].T
    return lat, (lon + 180) % 360 - 180


def _body(content: BagContent) -> str:
    """The frame that the pose topic places, or else the robot's in `/tf`."""
    links = content.tree.links
    if content.poses:
        return content.posed_frame or _BODY_FRAMES[0]
    named = (child for body in _BODY_FRAMES for child in links if child.rpartition("/")[2] == body)
    moving = (child for child, link in links.items() if link.moves and not is_odometry(child))
    return next(named, None) or next(moving, _BODY_FRAMES[0])


def _is_world(content: BagContent, frame: str) -> bool:
    """Whether the robot moves in this frame, and not with it."""
    tree, body = content.tree, _body(content)
    if content.poses and frame != body and frame in tree.ancestry(content.poses.parent):
        return True
    is_fixed = is_odometry(frame) or is_lasting(frame) or frame == tree.ancestry(frame)[-1]
    return is_fixed and tree.moves_in(frame, body)
