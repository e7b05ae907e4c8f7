"""Text files in whichever encoding they were saved."""

import codecs
import io
import logging
import re
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

import pyarrow as pa

from pit30m_retrieval.errors import UserError

log = logging.getLogger(__name__)

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "mac_roman"]
_SAMPLE_BYTES = 4096
_BLOCK_BYTES = 2**24


def decode_text(content: bytes, source: str) -> str:
    """The text of a file, without its byte-order mark and with `\\n` for every line end."""
    return to_utf8(content, source).decode().replace("\r\n", "\n").replace("\r", "\n")


def to_utf8(content: bytes, source: str) -> bytes:
    """The same text as UTF-8 with no byte-order mark. Plain UTF-8 is not copied."""
    if encoding := _wide_encoding(content):
        try:
            content = content.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise UserError(f"{source} is cut short, or is not text; save it as UTF-8") from error
    if b"\0" in content[:_SAMPLE_BYTES]:
        raise UserError(f"{source} is not a text file; save it as UTF-8 text")
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if not _is_utf8(content):
        content = _decode_code_page(content, source).encode()
    return content.removesuffix(b"\x1a")  # the end-of-file mark of DOS tools


def utf8_blocks(file: BinaryIO, source: str) -> Iterator[bytes]:
    """`to_utf8` in blocks of whole rows of CSV. Only another encoding needs all of it at once."""
    file.seek(0)
    if _wide_encoding(file.read(_SAMPLE_BYTES)) or not all(map(_is_utf8, _blocks(file))):
        file.seek(0)
        file = io.BytesIO(to_utf8(file.read(), source))
    return (to_utf8(block, source) for block in _blocks(file))


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    """A block goes on while a quote is open, as a quoted cell may hold line breaks."""
    file.seek(0)
    while block := file.read(_BLOCK_BYTES) + file.readline():
        lines, is_open = [block], b'"' in block and block.count(b'"') % 2 == 1
        while is_open and (line := file.readline()):
            lines.append(line)
            is_open = line.count(b'"') % 2 == 0
        yield b"".join(lines)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    sample = content[:_SAMPLE_BYTES]
    for encoding, high_bytes in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _is_utf8(content: bytes) -> bool:
    offsets = pa.array([0, len(content)], pa.int64()).buffers()[1]
    text = pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(content)])
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decode_code_page(content: bytes, source: str) -> str:
    """A file does not say which code page it is in, so the guess is shown to the user."""
    words = re.finditer(rb"[\w ]{0,20}[\x80-\xff][\w \x80-\xff]{0,60}", content)
    examples = list(dict.fromkeys(word.group() for word in islice(words, 500)))
    # Text in a code page is seldom valid UTF-8 by chance.
    if sum(map(_is_utf8, examples)) >= len(examples) / 2:
        lines = enumerate(content.splitlines(), start=1)
        number = next(number for number, line in lines if not _is_utf8(line))
        raise UserError(
            f"{source}, line {number}: it is not UTF-8, as other text in the file is; "
            "retype its special characters and save the file as UTF-8"
        )
    for encoding in _likely_code_pages(b"\n".join(examples)):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        example = examples[0].decode(encoding, errors="ignore").strip()
        log.warning(
            f"{source} is not UTF-8 and was read as {encoding}; "
            f"if {example!r} is misspelt, save the file as UTF-8"
        )
        return text
    raise UserError(f"{source} is in an unknown encoding; save it as UTF-8")


def _likely_code_pages(sample: bytes) -> list[str]:
    # Detection is unreliable on a few lone accents, which are mostly Western European. Other
    # scripts show as runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return _CODE_PAGES
    from charset_normalizer import from_bytes

    return [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)] + _CODE_PAGES
