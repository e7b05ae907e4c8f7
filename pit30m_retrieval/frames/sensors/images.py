"""Image files and arrays to upright 8-bit RGB."""

import io
import struct
import warnings
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason

# Named, because Pillow hands some other formats to outside programs.
FORMATS = ("PNG", "JPEG", "BMP", "PPM", "GIF", "TIFF", "WEBP")
_HEIF_BRANDS = (b"heic", b"heix", b"hevc", b"hevx", b"heim", b"heis", b"mif1", b"msf1")
# What Pillow's decoders raise on damaged pixels or tags.
_DAMAGE_ERRORS = (
    OSError,
    SyntaxError,
    EOFError,
    RuntimeError,
    TypeError,
    struct.error,
    Image.DecompressionBombError,
)
_DEEP_GREY_MODES = ("I", "I;16", "I;16B", "I;16L", "F")
# For each EXIF orientation: are the axes swapped, and then x and y reversed?
_EXIF_TURNS = {
    2: (False, True, False),
    3: (False, True, True),
    4: (False, False, True),
    5: (True, False, False),
    6: (True, True, False),
    7: (True, True, True),
    8: (True, False, True),
}


def as_image(array: ArrayLike) -> np.ndarray:
    """(H, W) or (H, W, 1 to 4) pixels to (H, W, 3) uint8 RGB. Alpha is dropped.

    uint16 spans 0-65535. Floats span 0-1 if none is above 1.5, else 0-255.
    """
    pixels = np.asarray(array)
    if pixels.ndim == 2:
        pixels = pixels[:, :, None]
    if pixels.ndim != 3 or pixels.shape[2] > 4 or not pixels.size:
        raise UserError(
            f"an image must have the shape (height, width) or (height, width, 1 to 4), "
            f"not {np.shape(array)}"
        )
    limits.check_limit(pixels.shape[0] * pixels.shape[1], limits.MAX_IMAGE_PIXELS, "pixels")
    if pixels.shape[2] < 3:
        return np.repeat(_to_uint8(pixels[:, :, :1]), 3, axis=2)
    return np.require(_to_uint8(pixels[:, :, :3]), requirements=["C", "W"])


def open_image(file: IO[bytes]) -> Image.Image:
    """Read the header alone. A HEIC photograph opens upright, whatever its EXIF tag said."""
    start, formats = file.read(12), list(FORMATS)
    if start[4:8] == b"ftyp" and start[8:] in _HEIF_BRANDS:
        import_extra("pillow_heif", "heic").register_heif_opener()
        formats = ["HEIF"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # ours is lower
        return Image.open(file, formats=formats)


def size_and_orientation(path: str) -> tuple[tuple[int, int], int] | None:
    """The stored width and height, and the EXIF orientation. None if the file is unreadable."""
    try:
        with Path(path).open("rb") as file:
            image = open_image(file)
            # Pillow would decode a PNG to look for tags behind its pixels.
            tags = {} if image.format == "PNG" and "exif" not in image.info else image.getexif()
            return image.size, tags.get(ExifTags.Base.Orientation, 1)
    except (*_DAMAGE_ERRORS, ValueError):
        return None


def decode_image(content: bytes) -> tuple[np.ndarray, int]:
    """Upright uint8 pixels, (H, W) if grey or else (H, W, 3), and the file's EXIF orientation."""
    return decode_reduced(content, None)[:2]


def decode_reduced(content: bytes, at_least: tuple[int, int] | None) -> tuple[np.ndarray, int, int]:
    """As `decode_image`, and the factor by which a JPEG was reduced: 1, 2, 4 or 8.

    The upright image keeps at least the height and width of `at_least`.
    """
    try:
        image = open_image(io.BytesIO(content))
        limits.check_limit(image.width * image.height, limits.MAX_IMAGE_PIXELS, "pixels")
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        reduction = 1
        if at_least:
            stored_width, swap = image.width, exif_turn(orientation)[0]
            if draft := image.draft(None, at_least if swap else at_least[::-1]):
                reduction = round(stored_width / draft[1][2])
        if orientation in _EXIF_TURNS:
            ImageOps.exif_transpose(image, in_place=True)
        elif (pixels := _decode_plain_webp(image, content)) is not None:
            return pixels, orientation, reduction
        if image.mode in _DEEP_GREY_MODES:
            deep = np.asarray(image)
            if image.mode == "I":  # how Pillow holds a 16-bit PGM
                deep = deep.clip(0, 65535).astype(np.uint16)
            return _to_uint8(deep), orientation, reduction
        if image.mode == "P":
            image = image.convert("RGBA")  # going straight to RGB warns of transparency
        pixels = np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGB"))
        return pixels, orientation, reduction
    except UnidentifiedImageError as error:
        raise UserError(f"it is not an image in one of {', '.join(FORMATS)}, HEIC") from error
    except _DAMAGE_ERRORS as error:
        raise UserError(error_reason(error)) from error


def _decode_plain_webp(image: Image.Image, content: bytes) -> np.ndarray | None:
    """Pillow's pixels, without its four copies of them. A damaged file is left for it to name."""
    if image.format != "WEBP" or image.mode != "RGB" or getattr(image, "is_animated", False):
        return None
    import cv2

    flags = cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION
    pixels = cv2.imdecode(np.frombuffer(content, np.uint8), flags)
    return None if pixels is None else cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB, pixels)


def exif_turn(orientation: int) -> tuple[bool, bool, bool]:
    return _EXIF_TURNS.get(orientation, (False, False, False))


def upright_intrinsics(
    fx: float, fy: float, cx: float, cy: float, orientation: int, upright_shape: tuple[int, ...]
) -> np.ndarray:
    """The (3, 3) camera matrix after an EXIF turn. Pixel centres lie at whole coordinates."""
    swap, reverse_x, reverse_y = exif_turn(orientation)
    if swap:
        fx, fy, cx, cy = fy, fx, cy, cx
    if reverse_x:
        cx = upright_shape[1] - 1 - cx
    if reverse_y:
        cy = upright_shape[0] - 1 - cy
    return np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])


def _to_uint8(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind not in "biuf":
        raise UserError(f"an image must hold numbers, not {pixels.dtype}")
    if pixels.dtype.kind == "u" and pixels.dtype.itemsize == 2:
        return np.rint(pixels / np.float32(257)).astype(np.uint8)
    low, high = float(pixels.min()), float(pixels.max())
    # The margins admit the overshoot of a resampled image.
    white = 1 if pixels.dtype.kind in "bf" and high <= 1.5 else 255
    if not (low >= -0.25 * white and high <= 1.5 * white):
        raise UserError(
            f"an image's values must span 0-1 or 0-255, or be uint16, not {low:g} to {high:g}"
        )
    return np.rint(pixels * np.float32(255 / white)).clip(0, 255).astype(np.uint8)
