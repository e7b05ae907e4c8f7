"""PCD and PLY files to records with named fields.

Both are a text header before a block of records. They are parsed here so that what the header
claims is checked against the limits and the file's length before anything is allocated.
"""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import IO, NamedTuple

import lzf
import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import limits

_MAX_HEADER_BYTES = 65_536
_MAX_LZF_BYTES = 2**32 - 1  # the format counts them in 32 bits
_PLY_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_PLY_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"},
    **{"int": "i4", "uint": "u4", "float": "f4", "double": "f8"},
    **{"int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2"},
    **{"int32": "i4", "uint32": "u4", "float32": "f4", "float64": "f8"},
}


class _Header(NamedTuple):
    record: np.dtype
    points: int
    encoding: str  # in PCD's words
    length: int


def parse_pcd(content: bytes) -> np.ndarray:
    """Read `ascii`, `binary` or `binary_compressed` data."""
    return _read_whole(content, _pcd_header(content))


def parse_ply(content: bytes) -> np.ndarray:
    """Read the vertices of a text or binary file. Faces are ignored."""
    return _read_whole(content, _ply_header(content))


def read_blocks(file: IO[bytes], is_ply: bool, block_points: int) -> Iterator[np.ndarray]:
    """The records of a file of any size. Only compressed PCD must be held in memory whole."""
    header = (_ply_header if is_ply else _pcd_header)(file.read(_MAX_HEADER_BYTES))
    record, count, encoding, length = header
    file.seek(length)
    if encoding == "binary_compressed":
        yield from _lzf_blocks(file, record, count, block_points)
        return
    block_points = min(block_points, limits.MAX_FRAME_BYTES // record.itemsize)
    lines = filter(bytes.strip, file)
    for start in range(0, count, block_points):
        wanted = min(block_points, count - start)
        if encoding == "binary":
            body = file.read(wanted * record.itemsize)
            found = len(body) // record.itemsize
        else:
            rows = list(islice(lines, wanted))
            body, found = b"".join(rows), len(rows)
        _check_complete(start + found, start + wanted, count)
        yield _READERS[encoding](memoryview(body), record, wanted)


def _read_whole(content: bytes, header: _Header) -> np.ndarray:
    record, count, encoding, length = header
    limits.check_limit(count, limits.MAX_CLOUD_POINTS, "points")
    limits.check_limit(count * record.itemsize, limits.MAX_FRAME_BYTES, "unpacked bytes")
    body = memoryview(content)[length:]
    return _READERS[encoding](body, record, count) if count else np.empty(0, record)


def _pcd_header(content: bytes) -> _Header:
    lines, length = _split_header(content, rb"DATA[ \t]+\w+", "PCD")
    header = {words[0].upper(): words[1:] for words in lines}
    try:
        # Some writers leave WIDTH at 0, so POINTS comes first.
        count = int(header["POINTS"][0]) if "POINTS" in header else _grid_size(header)
        names = header["FIELDS"]
        repeats = header.get("COUNT", ["1"] * len(names))
        layout = zip(names, header["TYPE"], header["SIZE"], repeats, strict=True)
        fields = [
            # Padding fields are all named `_`.
            (f"_{position}" if name == "_" else name, f"<{kind.lower()}{size}", (int(repeat),))
            for position, (name, kind, size, repeat) in enumerate(layout)
        ]
        record = np.dtype(fields)
    except (LookupError, TypeError, ValueError) as error:
        raise UserError("its PCD header lacks or garbles FIELDS, SIZE, TYPE or POINTS") from error
    encoding = header["DATA"][0].lower()
    if encoding not in _READERS:
        raise UserError(f"its PCD data is {encoding!r}, not one of {', '.join(_READERS)}")
    _check_plain(count, record)
    return _Header(record, count, encoding, length)


def _ply_header(content: bytes) -> _Header:
    lines, length = _split_header(content, rb"end_header", "PLY")
    try:
        encoding = next(words[1] for words in lines if words[0] == "format")
        byte_order = _PLY_BYTE_ORDERS[encoding]
        starts = [number for number, words in enumerate(lines) if words[0] == "element"]
        _, element, count_text = lines[starts[0]]
        own_lines = lines[starts[0] : starts[1] if len(starts) > 1 else None]
        properties = [words[1:] for words in own_lines if words[0] == "property"]
        record = np.dtype([(name, byte_order + _PLY_TYPES[kind]) for kind, name in properties])
        count = int(count_text)
    except (LookupError, StopIteration, TypeError, ValueError) as error:
        raise UserError("its PLY header does not describe vertices of plain numbers") from error
    if element != "vertex":
        raise UserError(f"its first PLY element is {element!r}; the vertices must come first")
    _check_plain(count, record)
    return _Header(record, count, "ascii" if encoding == "ascii" else "binary", length)


def _grid_size(header: dict[str, list[str]]) -> int:
    return int(header["WIDTH"][0]) * int(header["HEIGHT"][0])


def _split_header(
    content: bytes, last_line: bytes, format_name: str
) -> tuple[list[list[str]], int]:
    """The words of each header line, and the header's length in bytes."""
    pattern = rb"^[ \t]*" + last_line + rb"[ \t]*(\r?\n|\Z)"
    end = re.search(pattern, content[:_MAX_HEADER_BYTES], re.MULTILINE)
    if end is None:
        raise UserError(f"it has no {format_name} header")
    lines = content[: end.end()].decode("utf-8-sig", errors="replace").splitlines()
    return [line.split() for line in lines if line.strip()], end.end()


def _check_plain(count: int, record: np.dtype) -> None:
    kinds = {record[name].base.kind for name in record.names or ()}
    if count < 0 or not record.itemsize or not kinds <= set("iuf"):
        raise UserError("its header does not describe points of plain numbers")


def _check_complete(found: int, count: int, total: int | None = None) -> None:
    if found < count:
        raise UserError(f"it is cut short: {found:,} of {total or count:,} points are there")


def _read_binary(body: memoryview, record: np.dtype, count: int) -> np.ndarray:
    _check_complete(len(body) // record.itemsize, count)
    return np.frombuffer(body, record, count)


def _read_text(body: memoryview, record: np.dtype, count: int) -> np.ndarray:
    text = bytes(body).strip()
    _check_complete(text.count(b"\n") + bool(text), count)
    records = np.loadtxt(io.BytesIO(text), record, max_rows=count, ndmin=1)
    _check_complete(len(records), count)
    return records


def _read_lzf(body: memoryview, record: np.dtype, count: int) -> np.ndarray:
    return next(_lzf_blocks(io.BytesIO(body), record, count, count))


def _lzf_blocks(
    file: IO[bytes], record: np.dtype, count: int, block_points: int
) -> Iterator[np.ndarray]:
    if not count:
        return
    packed_bytes, size = int.from_bytes(file.read(8)[:4], "little"), count * record.itemsize
    limits.check_limit(size, _MAX_LZF_BYTES, "unpacked bytes")
    packed = file.read(packed_bytes)
    if len(packed) < max(packed_bytes, 1):
        raise UserError("its compressed data is cut short")
    unpacked = lzf.decompress(packed, size)
    del packed
    if unpacked is None or len(unpacked) != size:
        raise UserError("its compressed data does not match its header")
    for start in range(0, count, block_points):
        # Compressed data is stored field by field, not point by point.
        records, offset = np.empty(min(block_points, count - start), record), 0
        for name in record.names or ():
            width = record[name].itemsize
            records[name] = np.frombuffer(
                unpacked, record[name], len(records), offset + start * width
            )
            offset += count * width
        yield records


_READERS = {"ascii": _read_text, "binary": _read_binary, "binary_compressed": _read_lzf}
