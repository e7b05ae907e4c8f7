"""Small pictures of the frames: a JPEG of an image, and a one-bit PNG of a sweep from above."""

import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.loading import load_reading
from pit30m_retrieval.frames.table import Sensor
from pit30m_retrieval.geometry.ground import remove_ground
from pit30m_retrieval.report.run import Run

MAX_PICTURE_BYTES = 9_000_000  # in a page, where base64 adds a third

_IMAGE_SIZE = (256, 192)
_BEV_PX = 160
_MAX_POINTS = 30_000
_BATCH_QUERIES = 25
_THREADS = 8  # frames may lie on a slow disk or a server


def add_pictures(run: Run, rows: np.ndarray) -> Run:
    """Picture these queries, their matches and their nearest frames, in order, while room lasts.

    Pictures that the run already has are kept, so its recordings may be gone.
    """
    pictures, range_m = dict(run.pictures), run.bev_range_m
    with ThreadPoolExecutor(_THREADS) as pool:
        for start in range(0, len(rows), _BATCH_QUERIES):
            if sum(map(len, pictures.values())) > MAX_PICTURE_BYTES:
                break
            frames = _frames_of(run, rows[start : start + _BATCH_QUERIES])
            missing = {file: frame for file, frame in frames.items() if file not in pictures}
            if range_m is None:
                range_m = bev_range_m([frame for frame, by in missing.values() if by == "lidar"])
            drawn = pool.map(partial(draw_frame, range_m=range_m), missing.values())
            new = {file: picture for file, picture in zip(missing, drawn, strict=True) if picture}
            if len(missing) >= _BATCH_QUERIES and not new:
                break  # out of reach, and each further try may wait for a server
            pictures |= new
    return replace(run, pictures=pictures, bev_range_m=range_m)


def draw_bev(points: np.ndarray, range_m: float) -> Image.Image:
    """What stands on the ground, with the sensor in the middle, +x up and +y left."""
    points = remove_ground(points[:: 1 + len(points) // _MAX_POINTS])
    pixels = np.floor((1 - points[:, :2] / range_m) * _BEV_PX / 2).astype(int)
    rows, columns = pixels[((pixels >= 0) & (pixels < _BEV_PX)).all(axis=1)].T
    lit = np.zeros((_BEV_PX, _BEV_PX), dtype=bool)
    lit[rows, columns] = True
    return Image.fromarray(lit)


def _frames_of(run: Run, rows: np.ndarray) -> dict[str, tuple[dict[str, Any], Sensor]]:
    frames = {}
    for table in (run.queries, run.matches, run.nearest):
        for row, frame in zip(rows, table.take(rows).columns.to_pylist(), strict=True):
            if file := frame.get(run.sensors[row]):
                frames[file] = frame, run.sensors[row]
    return frames


def bev_range_m(frames: list[dict[str, Any]]) -> float | None:
    """One scale for the whole run, so that its pictures can be laid over each other."""
    reaches_m = []
    for frame in frames[:: 1 + len(frames) // 5]:
        try:
            points = load_reading(frame, "lidar")
        except UserError:
            continue
        if frame.get("bev_m_per_px"):
            return _BEV_PX * float(frame["bev_m_per_px"]) / 2
        reaches_m.append(np.quantile(np.abs(remove_ground(points)[:, :2]).max(axis=1), 0.95))
    return max(float(np.median(reaches_m)), 1.0) if reaches_m else None


def draw_frame(source: tuple[dict[str, Any], Sensor], range_m: float | None) -> bytes | None:
    frame, sensor = source
    try:
        reading = load_reading(frame, sensor, at_least=(_IMAGE_SIZE[1] // 2, _IMAGE_SIZE[0]))
    except UserError:
        return None
    content = io.BytesIO()
    if sensor == "image":
        image = Image.fromarray(reading)
        image.thumbnail(_IMAGE_SIZE, Image.Resampling.BILINEAR)
        image.save(content, "JPEG", quality=70)
    elif range_m:
        draw_bev(reading, range_m).save(content, "PNG")
    return content.getvalue()
