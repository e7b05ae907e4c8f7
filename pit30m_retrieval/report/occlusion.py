"""The share of a frame that vehicles and people take, from a mask or from point labels."""

import io
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason, is_url, read_bytes, without_query
from pit30m_retrieval.frames.storage.npy import parse_npy
from pit30m_retrieval.frames.table import FrameTable, Sensor
from pit30m_retrieval.progress import progress
from pit30m_retrieval.settings import expand_home

log = logging.getLogger(__name__)

_FIELD = re.compile(r"\{([^{}]+)\}")
_SETTINGS = {"image": ("masks_path", "mask_classes"), "lidar": ("labels_path", "label_classes")}


def occlusion_pct(
    queries: FrameTable, sensor: Sensor, pattern: str, classes: Sequence[int]
) -> np.ndarray:
    """(Q,) in percent, NaN where a file is missing or unreadable.

    `pattern` names each query's file by `{folder}` and `{stem}` of its frame, or by any column.
    """
    setting, classes_setting = (f"report.{name}" for name in _SETTINGS[sensor])
    fields = _FIELD.findall(pattern)
    if not queries.has(sensor):
        raise UserError(f"{setting} is set, but {queries.source} has no `{sensor}` column")
    if not fields or not queries.has(*set(fields) - {"folder", "stem"}):
        raise UserError(
            f"{setting}={pattern} must name each query's file, with {{folder}}, {{stem}} or a "
            "column of the table in braces, as in masks/{stem}.png"
        )
    shares, problems = np.full(len(queries), np.nan), []
    for row in progress(np.flatnonzero(queries.filled(sensor)), "Measuring occlusion"):
        location = _locate(pattern, queries.row(row), sensor)
        try:
            shares[row] = 100 * np.isin(_read_classes(location), classes).mean()
        except (OSError, ValueError, EOFError, SyntaxError, Image.DecompressionBombError) as error:
            problems.append(f"{location}: {error_reason(error)}")
    if np.isnan(shares).all():
        raise UserError(f"{setting} names no file that can be read; the first is {problems[0]}")
    if problems:
        log.warning("%s: %d files were skipped, first %s", setting, len(problems), problems[0])
    if not np.nanmax(shares):
        log.warning("no file holds any of %s; set it to your files' ids", classes_setting)
    return shares


def _locate(pattern: str, frame: Mapping[str, Any], sensor: Sensor) -> str:
    folder, _, name = without_query(frame[sensor]).rpartition("/")
    values = {**frame, "folder": folder, "stem": PurePosixPath(name).stem}

    def fill(field: re.Match[str]) -> str:
        value = values[field[1]]
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    location = _FIELD.sub(fill, pattern)
    return location if is_url(location) else str(expand_home(Path(location)))


def _read_classes(location: str) -> np.ndarray:
    content = read_bytes(location, limits.MAX_FRAME_BYTES)
    suffix = PurePosixPath(without_query(location).lower().removesuffix(".gz")).suffix
    if suffix == ".label":  # SemanticKITTI keeps the instance in the upper half
        classes = np.frombuffer(content, "<u4") & 0xFFFF
    elif suffix == ".bin":  # nuScenes-lidarseg
        classes = np.frombuffer(content, np.uint8)
    elif suffix == ".npy":
        classes = parse_npy(content)
    else:
        classes = _mask_classes(content)
    if not classes.size or classes.dtype.kind not in "biuf":
        raise UserError("it holds no class ids")
    return classes


def _mask_classes(content: bytes) -> np.ndarray:
    """The stored values: in a palette image the index is the class, whatever its colour."""
    image = Image.open(io.BytesIO(content), formats=("PNG", "TIFF", "BMP", "PPM", "WEBP"))
    limits.check_limit(image.width * image.height, limits.MAX_IMAGE_PIXELS, "pixels")
    pixels = np.asarray(image)
    if image.mode in ("RGB", "RGBA") and np.ptp(pixels[:, :, :3], axis=2).any():
        raise UserError("it is in colour; save the class ids as a grey or palette PNG")
    return pixels if pixels.ndim == 2 else pixels[:, :, 0]
