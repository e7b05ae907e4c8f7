"""Sizes above which input is refused, before memory is taken for it."""

import io
from collections.abc import Iterable

from pit30m_retrieval.errors import UserError

MAX_FRAME_BYTES = 2**30  # an image or cloud, as stored and once decompressed
MAX_IMAGE_PIXELS = 80_000_000
MAX_CLOUD_POINTS = 20_000_000
MAX_TABLE_BYTES = 16 * 2**30  # as stored and once decompressed
MAX_TABLE_ROWS = 200_000_000
MAX_TABLE_COLUMNS = 1_000
MAX_POSE_FILE_BYTES = 8 * 2**30  # Pit30M keeps a kilobyte for each pose, at 100 Hz
MAX_CALIBRATION_BYTES = 64 * 2**20


def check_limit(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise UserError(f"it holds {count:,} {unit}, above the limit of {limit:,}")


def join_bounded(blocks: Iterable[bytes], max_bytes: int) -> bytes:
    """Content whose size is not known before it is read."""
    content = io.BytesIO()
    for block in blocks:
        if content.tell() + len(block) > max_bytes:
            raise UserError(f"it holds more than the limit of {max_bytes:,} bytes")
        content.write(block)
    return content.getvalue()
