"""NumPy's `.npy` and `.npz` files, from any thread and without unpickling.

NumPy reads a header with `ast`, which before Python 3.11.8 raises `SystemError` when another
thread parses at the same moment (CPython gh-106905). So every read goes through this module.
"""

import io
import math
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO, TypeVar

import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import limits
from pit30m_retrieval.frames.storage.access import error_reason

_T = TypeVar("_T")
_RETRIES = 20


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, Fortran order and type. Leaves the file at the first value."""

    def read() -> tuple[tuple[int, ...], bool, np.dtype]:
        file.seek(0)
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)

    try:
        return _despite_other_threads(read)
    except (TokenError, SyntaxError, TypeError) as error:
        raise UserError("its NPY header is damaged") from error


def parse_npy(content: bytes) -> np.ndarray:
    """A read-only view. `np.load` would allocate whatever the header claims; a view cannot."""
    file = io.BytesIO(content)
    shape, fortran_order, dtype = read_header(file)
    if dtype.hasobject:
        raise UserError("it holds pickled objects, which are never loaded; save a plain array")
    values = np.frombuffer(content, dtype, count=math.prod(shape), offset=file.tell())
    return values.reshape(shape, order="F" if fortran_order else "C")


def read_npz(content: bytes, names: Sequence[str]) -> list[np.ndarray]:
    """These arrays of a user's archive, each within the limit for a frame."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
            for name in names:
                if name not in members:
                    raise UserError(f"it holds no `{name}`, only {', '.join(members)}")
                limits.check_limit(members[name].file_size, limits.MAX_FRAME_BYTES, "bytes")
            return [parse_npy(archive.read(members[name])) for name in names]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise UserError(f"it is no whole `.npz` archive ({error_reason(error)})") from error


def load_own_npz(content: bytes) -> dict[str, np.ndarray]:
    """Writable copies of all arrays in an archive that we wrote."""

    def load() -> dict[str, np.ndarray]:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return dict(arrays)

    return _despite_other_threads(load)


def map_npy(path: Path) -> np.ndarray:
    return np.asarray(_despite_other_threads(lambda: np.lib.format.open_memmap(path, "r")))


def _despite_other_threads(read: Callable[[], _T]) -> _T:
    # A lock would not hold back other libraries' threads, and a forked loader could inherit it.
    for _ in range(_RETRIES):
        with suppress(SystemError):
            return read()
    return read()
