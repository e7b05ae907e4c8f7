"""Frames of videos, placed by a GPX track where there is one. Each video is a trip."""

import logging
from pathlib import Path

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from pit30m_retrieval.datasets.common.assembly import TripSettings, assemble
from pit30m_retrieval.datasets.common.folders import (
    VIDEO_SUFFIXES,
    find_folders,
    holds_files,
    list_files,
    local_path,
    trip_name,
    walk,
)
from pit30m_retrieval.datasets.common.prepared import prepared_folder, prepared_trip
from pit30m_retrieval.datasets.common.trips import Trip, make_trip
from pit30m_retrieval.datasets.readers.video.decoding import start_ns, unpack
from pit30m_retrieval.datasets.readers.video.gpx import Track, read_gpx
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.settings import FROM_CONF

log = logging.getLogger(__name__)


class ReaderSettings(TripSettings, conf="data/video"):
    every_s: NonNegativeFloat = FROM_CONF
    gpx: str | None = FROM_CONF
    time_offset_s: float = FROM_CONF
    max_gap_s: PositiveFloat = FROM_CONF
    gps_as_prior: bool = FROM_CONF


def recognises(path: str) -> bool:
    place = Path(path)
    return place.suffix.lower() in VIDEO_SUFFIXES or any(walk(place, _holds_videos))


def read(path: str, settings: ReaderSettings, crs: str | None) -> FrameTable:
    root = local_path(path)
    if abs(settings.time_offset_s) > 4e9:
        raise UserError(f"data.time_offset_s={settings.time_offset_s:g} is no number of seconds")
    videos = [root]
    if root.is_dir():
        folders = find_folders(root, _holds_videos, "MP4, MOV or other videos", nested=True)
        videos = [at / name for at in folders for name in list_files(at, VIDEO_SUFFIXES)]
    places = {trip_name(video, root): video for video in videos}
    return assemble(
        root, places, lambda name, at: _read_trip(name, at, root, settings), settings, crs
    )


def _holds_videos(folder: Path) -> bool:
    return holds_files(folder, VIDEO_SUFFIXES)


def _read_trip(name: str, video: Path, root: Path, settings: ReaderSettings) -> Trip:
    gpx = local_path(settings.gpx, "data.gpx") if settings.gpx else _find_gpx(video, root)
    track, begun_ns = read_gpx(gpx) if gpx else None, start_ns(video)
    if track and begun_ns is None:
        log.warning(
            f"{video} does not say when it was recorded, so it is taken to start "
            f"data.time_offset_s={settings.time_offset_s:g} after the track's first point"
        )
        begun_ns = int(track.times_ns[0])
    folder = prepared_folder([video], settings.every_s)
    frames = prepared_trip(folder, name, lambda: unpack(video, folder, settings.every_s))
    since_s = frames.columns["video_time_s"].to_numpy() + settings.time_offset_s
    times_ns = (begun_ns or 0) + np.rint(since_s * 1e9).astype(np.int64)
    columns = {"image": frames.columns["image"].to_pylist(), "timestamp_ns": times_ns}
    if track:
        lat, lon = _positions(track, times_ns, video, settings)
        columns |= {"lat": lat, "lon": lon}
        if settings.gps_as_prior:
            columns |= {"gps_lat": lat, "gps_lon": lon}
    else:
        log.info(f"{video} has no GPX track, so its frames have no positions; data.gpx names one")
    return Trip(name, make_trip(name, columns).columns, notes=frames.notes)


def _find_gpx(video: Path, root: Path) -> Path | None:
    """The track of the video's name, or else a lone one that cannot be another video's."""
    tracks, videos = (
        {Path(name).stem.lower(): video.with_name(name) for name in list_files(video.parent, kind)}
        for kind in ([".gpx"], VIDEO_SUFFIXES)
    )
    if (
        len(tracks) == 1
        and tracks.keys().isdisjoint(videos)
        and (root.is_dir() or len(videos) == 1)
    ):
        return next(iter(tracks.values()))
    return tracks.get(video.stem.lower())


def _positions(
    track: Track, times_ns: np.ndarray, video: Path, settings: ReaderSettings
) -> tuple[np.ndarray, np.ndarray]:
    lat, lon = track.at(times_ns, settings.max_gap_s)
    if np.isnan(lat).all():
        start, first, last = (
            np.datetime64(int(ns), "ns").astype("M8[s]")
            for ns in (times_ns[0], *track.times_ns[[0, -1]])
        )
        together_s = settings.time_offset_s + (track.times_ns[0] - times_ns[0]) / 1e9
        raise UserError(
            f"{video} starts at {start} UTC, where its track ({first} to {last}) has no points; "
            f"if the camera's clock is off, set data.time_offset_s ({together_s:.1f} starts both "
            "together)"
        )
    return lat, lon
