"""Pit30M's sweeps: an `.npz` archive inside an LZ4 frame."""

import io

import lz4.frame
import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason, read_bounded
from pit30m_retrieval.frames.storage.npy import read_npz

_LZ4_MAGIC = b"\x04\x22\x4d\x18"
_USUAL_GROWTH = 4  # at most: LZ4 finds little to repeat in floats
_POINTS = "points_H_sensor"  # `points` is in the log's frame, up to kilometres from the sensor


def parse_pit30m(content: bytes) -> np.ndarray:
    """(N, 4) float32 in the sensor's frame, with intensity in 0-1."""
    if content.startswith(_LZ4_MAGIC):
        try:
            content = _unpack(content)
        except (RuntimeError, EOFError) as error:
            raise UserError(
                f"its LZ4 frame is damaged or cut short ({error_reason(error)})"
            ) from error
    xyz, intensity = read_npz(content, (_POINTS, "intensity"))
    if xyz.ndim != 2 or xyz.shape[1] != 3 or intensity.size != len(xyz):
        raise UserError(
            f"`{_POINTS}` of the shape {xyz.shape} and `intensity` of the shape "
            f"{intensity.shape} are no sweep"
        )
    limits.check_limit(len(xyz), limits.MAX_CLOUD_POINTS, "points")
    points = np.empty((len(xyz), 4), dtype=np.float32)
    points[:, :3] = xyz
    points[:, 3] = intensity.ravel().astype(np.float32) / 255
    return points


def _unpack(content: bytes) -> bytes:
    """One call is many times as fast as LZ4's file object, which is left for the unusual."""
    unpacker = lz4.frame.LZ4FrameDecompressor()
    room = min(_USUAL_GROWTH * len(content), limits.MAX_FRAME_BYTES)
    unpacked: bytes = unpacker.decompress(content, room)
    if unpacker.eof and not unpacker.unused_data:
        return unpacked
    return read_bounded(lz4.frame.open(io.BytesIO(content)), limits.MAX_FRAME_BYTES)
