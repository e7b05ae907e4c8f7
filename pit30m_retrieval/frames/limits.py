"""Sizes above which input is refused, before memory is taken for it."""

from pit30m_retrieval.errors import UserError

MAX_FRAME_BYTES = 2**30  # an image or cloud, as stored and once decompressed
MAX_IMAGE_PIXELS = 80_000_000
MAX_CLOUD_POINTS = 20_000_000
MAX_TABLE_BYTES = 16 * 2**30  # as stored and once decompressed
MAX_TABLE_ROWS = 200_000_000
MAX_TABLE_COLUMNS = 1_000


def check_limit(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise UserError(f"it holds {count:,} {unit}, above the limit of {limit:,}")
