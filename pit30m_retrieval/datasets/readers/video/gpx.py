"""The timed points of a GPX file."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from pit30m_retrieval.datasets.common.timing import poses_at
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.number_rows import read_content
from pit30m_retrieval.frames.parsing.text import decode_text
from pit30m_retrieval.frames.trajectories import Trajectory
from pit30m_retrieval.geometry.poses import make_pose

_MAX_BYTES = 2**28


@dataclass(frozen=True)
class Track:
    times_ns: np.ndarray  # ascending
    lat_deg: np.ndarray
    lon_deg: np.ndarray

    def at(self, times_ns: np.ndarray, max_gap_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Latitudes and longitudes; NaN outside the track and within its longer gaps."""
        degrees = np.column_stack([self.lat_deg, np.unwrap(self.lon_deg, period=360)])
        poses = make_pose(np.full((len(degrees), 3, 3), np.nan), np.pad(degrees, ((0, 0), (0, 1))))
        lat, lon = poses_at(Trajectory(self.times_ns, poses), times_ns, max_gap_s)[:, :2, 3].T
        return lat, (lon + 180) % 360 - 180


def read_gpx(path: Path) -> Track:
    text = decode_text(read_content(path, _MAX_BYTES), str(path))
    try:
        document = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise UserError(f"{path} is not a whole GPX file ({error}); export it again") from error
    points = []
    for number, point in enumerate(document.iterfind(".//{*}trkpt"), 1):
        if not (time := point.findtext("{*}time", "").strip()):
            continue
        try:
            lat, lon = (float(point.get(name, "").replace(",", ".")) for name in ("lat", "lon"))
            time_ns = iso_time_ns(time)
        except ValueError as error:
            raise UserError(
                f"{path}: track point {number} is garbled ({error}); mend it"
            ) from error
        if lat or lon:  # receivers write zeros while they have no fix
            points.append((time_ns, lat, lon))
    if not points:
        raise UserError(
            f"{path} has no track points with times; give a recorded track, not a route"
        )
    return Track(*map(np.array, zip(*sorted(points), strict=True)))


def iso_time_ns(text: str) -> int:
    """A time without a zone is in UTC."""
    moment = datetime.fromisoformat(text)
    if not 1900 <= moment.year <= 2100:
        raise ValueError(f"{text} is no time of a recording")
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6) * 1000
