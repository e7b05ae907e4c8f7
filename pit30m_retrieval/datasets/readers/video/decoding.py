"""A video's frames as upright JPEG files, and the time at which it began."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pit30m_retrieval.datasets.common.prepared import save_frame
from pit30m_retrieval.datasets.common.trips import Trip, make_trip
from pit30m_retrieval.datasets.readers.video.gpx import iso_time_ns
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.progress import progress

# FFmpeg would also follow a playlist, whatever its name, to other files and to servers.
_CONTAINERS = {"format_whitelist": "mov,matroska,avi,mpegts"}
_JPEG_QUALITY = 95
_EARLY_S = 0.001  # times are rounded in the file
_YEAR_2000_NS = 946_684_800 * 10**9  # a clock that was never set starts no later


def start_ns(video: Path) -> int | None:
    """Apple notes the start apart from the file's time, and Android's time is that of the end."""
    with _opened(video) as (container, stream):
        tags, duration_us = stream.metadata | container.metadata, container.duration or 0
    is_android = any(name.startswith("com.android.") for name in tags)
    before_ns = {
        "com.apple.quicktime.creationdate": 0,
        "creation_time": is_android * duration_us * 1000,
    }
    for name, earlier_ns in before_ns.items():
        with suppress(ValueError):
            if (time_ns := iso_time_ns(tags.get(name, ""))) > _YEAR_2000_NS:
                return int(time_ns - earlier_ns)
    return None


def unpack(video: Path, folder: Path, every_s: float) -> Trip:
    """The first frame in each interval, by the frames' own times: phones vary their rate."""
    files, times_s, damage, due_s = [], [], list[str](), 0.0
    with _opened(video) as (container, stream):
        frames = _timed_frames(container, stream, damage)
        for time_s, frame in progress(frames, f"Decoding {video.name}", stream.frames or None):
            if time_s < due_s - _EARLY_S:
                continue
            due_s = (math.floor((time_s + _EARLY_S) / every_s) + 1) * every_s if every_s else 0.0
            limits.check_limit(frame.width * frame.height, limits.MAX_IMAGE_PIXELS, "pixels")
            # Phones store the sensor's pixels, with a flag that says how to turn them.
            upright = frame.to_image().rotate(90 * round(frame.rotation / 90), expand=True)
            upright.save(content := io.BytesIO(), "JPEG", quality=_JPEG_QUALITY)
            files.append(save_frame(folder / f"{time_s:010.4f}s.jpg", content.getvalue()))
            times_s.append(time_s)
        if not files:
            raise UserError("none of its frames can be decoded")
    columns = make_trip(video.name, {"image": files, "video_time_s": times_s}).columns
    notes = [f"{len(damage):,} damaged frames are left out ({reason})" for reason in damage[:1]]
    return Trip(video.name, columns, notes=tuple(notes))


def _timed_frames(container: Any, stream: Any, damage: list[str]) -> Iterator[tuple[float, Any]]:
    """Seconds since the first frame. A dashcam that loses its power leaves damaged packets."""
    av, first_s = import_extra("av", "video"), None
    stream.thread_type = "AUTO"
    for packet in container.demux(stream):
        try:
            frames = packet.decode()
        except av.InvalidDataError as error:
            damage.append(error.strerror)
            continue
        for frame in frames:
            if frame.time is not None:
                first_s = frame.time if first_s is None else first_s
                yield frame.time - first_s, frame


@contextmanager
def _opened(video: Path) -> Iterator[tuple[Any, Any]]:
    av = import_extra("av", "video")
    try:
        with av.open(str(video), options=_CONTAINERS, metadata_errors="replace") as container:
            if (stream := container.streams.best("video")) is None:
                raise UserError(f"{video} holds no pictures; give a video")
            yield container, stream
    except av.FFmpegError as error:
        raise UserError(
            f"cannot read {video} ({error.strerror}); give a whole MP4, MOV, MKV or AVI file"
        ) from error
