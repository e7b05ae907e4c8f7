"""What a photograph's EXIF tags say of where, when and with what lens it was taken."""

import math
import struct
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from pit30m_retrieval.frames.sensors.images import open_image

_FILM_DIAGONAL_MM = math.hypot(36, 24)
_BAD_TAG = (LookupError, TypeError, ValueError, ZeroDivisionError)


def read_tags(path: str) -> dict[str, Any]:
    """Cells of the frame table. What is absent or garbled is left out; no pixel is decoded."""
    try:
        with warnings.catch_warnings(action="ignore"), Path(path).open("rb") as file:
            image = open_image(file)
            exif, size = image.getexif(), image.size
            gps, camera = exif.get_ifd(IFD.GPSInfo), exif.get_ifd(IFD.Exif)
    except (OSError, SyntaxError, EOFError, struct.error, Image.DecompressionBombError, *_BAD_TAG):
        return {}  # the loader says what is wrong with the file
    cells: dict[str, Any] = {}
    for read in (
        lambda: _position(gps),
        lambda: _heading(gps),
        lambda: _time(camera),
        lambda: _intrinsics(camera, *size),
    ):
        try:
            cells |= read()
        except _BAD_TAG:
            continue
    return cells


def _position(gps: Mapping[int, Any]) -> dict[str, float]:
    lat = _degrees(gps[GPS.GPSLatitude], gps.get(GPS.GPSLatitudeRef), "S")
    lon = _degrees(gps[GPS.GPSLongitude], gps.get(GPS.GPSLongitudeRef), "W")
    # Cameras write zeros, or the status `V`, while they have no fix.
    has_fix = abs(lat) <= 90 and abs(lon) <= 180 and (lat or lon) and gps.get(GPS.GPSStatus) != "V"
    return {"lat": lat, "lon": lon} if has_fix else {}


def _degrees(value: Any, side: object, negative_side: str) -> float:
    parts = value if isinstance(value, tuple) else (value,)
    size = sum(float(part) / 60**position for position, part in enumerate(parts))
    return -abs(size) if negative_side in str(side or "").upper() else size


def _heading(gps: Mapping[int, Any]) -> dict[str, float]:
    """A magnetic bearing is left out, as it is up to tens of degrees from the true one."""
    heading_deg = float(gps[GPS.GPSImgDirection])
    is_true = gps.get(GPS.GPSImgDirectionRef) != "M" and math.isfinite(heading_deg)
    return {"heading_deg": heading_deg} if is_true else {}


def _time(camera: Mapping[int, Any]) -> dict[str, int]:
    moment = datetime.strptime(camera[Base.DateTimeOriginal][:19], "%Y:%m:%d %H:%M:%S")
    offset = str(camera.get(Base.OffsetTimeOriginal, "")).strip("\0 :")
    zone = datetime.strptime(offset, "%z").tzinfo if offset else UTC
    fraction = str(camera.get(Base.SubsecTimeOriginal, "")).strip("\0 ")[:9].ljust(9, "0")
    time_ns = int(moment.replace(tzinfo=zone).timestamp()) * 10**9 + int(fraction)
    return {"timestamp_ns": time_ns} if abs(time_ns) < 2**63 else {}


def _intrinsics(camera: Mapping[int, Any], width: int, height: int) -> dict[str, float]:
    film_focal_mm = float(camera[Base.FocalLengthIn35mmFilm])
    focal = film_focal_mm / _FILM_DIAGONAL_MM * math.hypot(width, height)
    cells = {"fx": focal, "fy": focal, "cx": (width - 1) / 2, "cy": (height - 1) / 2}
    return cells if focal > 0 else {}
