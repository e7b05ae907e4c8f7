"""PCD and PLY files to records with named fields.

Both are a text header before a block of records. They are parsed here so that what the header
claims is checked against the limits and the file's length before anything is allocated.
"""

import io
import re

import lzf
import numpy as np

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.storage import limits

_MAX_HEADER_BYTES = 65_536
_PLY_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_PLY_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"},
    **{"int": "i4", "uint": "u4", "float": "f4", "double": "f8"},
    **{"int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2"},
    **{"int32": "i4", "uint32": "u4", "float32": "f4", "float64": "f8"},
}


def parse_pcd(content: bytes) -> np.ndarray:
    """Read `ascii`, `binary` or `binary_compressed` data."""
    lines, body = _split_header(content, rb"DATA[ \t]+\w+", "PCD")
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
    readers = {"ascii": _read_text, "binary": _read_binary, "binary_compressed": _read_lzf}
    encoding = header["DATA"][0].lower()
    if encoding not in readers:
        raise UserError(f"its PCD data is {encoding!r}, not one of {', '.join(readers)}")
    _check_size(count, record)
    return readers[encoding](body, record, count) if count else np.empty(0, record)


def parse_ply(content: bytes) -> np.ndarray:
    """Read the vertices of a text or binary file. Faces are ignored."""
    lines, body = _split_header(content, rb"end_header", "PLY")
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
    _check_size(count, record)
    read = _read_text if encoding == "ascii" else _read_binary
    return read(body, record, count) if count else np.empty(0, record)


def _grid_size(header: dict[str, list[str]]) -> int:
    return int(header["WIDTH"][0]) * int(header["HEIGHT"][0])


def _split_header(
    content: bytes, last_line: bytes, format_name: str
) -> tuple[list[list[str]], memoryview]:
    """The words of each header line, and the bytes after them."""
    pattern = rb"^[ \t]*" + last_line + rb"[ \t]*(\r?\n|\Z)"
    end = re.search(pattern, content[:_MAX_HEADER_BYTES], re.MULTILINE)
    if end is None:
        raise UserError(f"it has no {format_name} header")
    lines = content[: end.end()].decode("utf-8-sig", errors="replace").splitlines()
    return [line.split() for line in lines if line.strip()], memoryview(content)[end.end() :]


def _check_size(count: int, record: np.dtype) -> None:
    kinds = {record[name].base.kind for name in record.names or ()}
    if count < 0 or not record.itemsize or not kinds <= set("iuf"):
        raise UserError("its header does not describe points of plain numbers")
    limits.check_limit(count, limits.MAX_CLOUD_POINTS, "points")
    limits.check_limit(count * record.itemsize, limits.MAX_FRAME_BYTES, "unpacked bytes")


def _check_complete(found: int, count: int) -> None:
    if found < count:
        raise UserError(f"it is cut short: {found:,} of {count:,} points are there")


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
    packed_bytes, size = int.from_bytes(body[:4], "little"), count * record.itemsize
    if len(body) < 8 + packed_bytes:
        raise UserError("its compressed data is cut short")
    unpacked = lzf.decompress(bytes(body[8 : 8 + packed_bytes]), size)
    if unpacked is None or len(unpacked) != size:
        raise UserError("its compressed data does not match its header")
    # Compressed data is stored field by field, not point by point.
    records, offset = np.empty(count, record), 0
    for name in record.names or ():
        records[name] = np.frombuffer(unpacked, record[name], count, offset)
        offset += count * record[name].itemsize
    return records
