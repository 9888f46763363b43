"""From the bytes of a file to clean text: compression, encodings and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import re
import string
import unicodedata
import zlib
from types import ModuleType

from mrstats._ext import unix_line_ends
from mrstats.common import limits
from mrstats.common.errors import DataError
from mrstats.data.readers.options import Notes

_COMPRESSIONS: dict[bytes, ModuleType] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
CHUNK_BYTES = 2**22  # unpacked at a time
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that are not UTF-8 arrive as lone surrogates. Windows maps its five unassigned bytes to themselves.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
_LOOKALIKES = (
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b", "")
    | {"\u2212": "-"}
    | {chr(0xFEE0 + ord(c)): c for c in string.digits + string.ascii_letters + "+-."}  # full-width forms
)
_LOOKALIKE = re.compile(f"[{''.join(_LOOKALIKES)}]")


def optional(module: str, purpose: str) -> ModuleType:
    """Import a library of the `io` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'Reading {purpose} needs {module.replace("_", "-")}. In the mrstats folder, run: pip install ".[io]"'
        ) from error


def check_unpacked(size: float) -> None:
    """Refuse a file that unpacks to more than the limit."""
    limits.check_limit(size, limits.MAX_UNPACKED_BYTES, "bytes once unpacked", "Save the table alone as plain CSV.")


def decompress(data: bytes) -> bytes:
    """Undo gzip, bzip2 or xz compression, if there is any."""
    for magic, library in _COMPRESSIONS.items():
        if re.match(magic, data):
            try:
                with library.open(io.BytesIO(data)) as stream:
                    # Measure first, so that a file past the limit is refused without being held in memory.
                    while stream.read(CHUNK_BYTES):
                        check_unpacked(stream.tell())
                    stream.seek(0)
                    return stream.read()
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise DataError(f"The compressed file is damaged or cut off ({error}).") from None
    return data


def plain(text: str) -> str:
    """Return text with one spelling for what looks the same: accents, spaces, minus signs, wide letters."""
    if text.isascii():
        return text
    return _LOOKALIKE.sub(lambda match: _LOOKALIKES[match[0]], unicodedata.normalize("NFC", text))


def clean_text(data: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Return the text of a file as UTF-8 with LF line ends, and one after the last line."""
    if encoding is not None or not data.isascii() or b"\0" in data[:4]:
        data = plain(_decode(data, encoding, notes)).encode("utf-8", "replace")
    if b"\r" in data:
        data = unix_line_ends(data)
    data = one_final_newline(data)
    if (at := data.find(b"\0")) >= 0:
        raise DataError(
            f"There is a NUL byte in line {line_at(data, at)}: the file is damaged, or not text, or needs encoding=."
        )
    if data.isspace():
        raise DataError("The file is empty.")
    return data


def one_final_newline(data: bytes) -> bytes:
    """Return text that ends in one line end. Old editors pad a file with NUL, or end it with Ctrl-Z."""
    padding = b"\0\x1a \n"
    return data if data[-1:] == b"\n" and data[-2:-1] not in padding else data.rstrip(padding) + b"\n"


def line_at(text: bytes, position: int) -> int:
    """Return the line, from 1, that holds a position."""
    return text.count(b"\n", 0, position) + 1


def _decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not a text encoding. Try 'utf-8', 'cp1252' or 'cp1251'.") from None
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
    if encoding is not None:
        raise DataError(f"The text in line {line} is not valid {encoding}. Name the file's encoding with encoding=.")
    if b"\0" not in data:
        notes.warn(
            f"The file is not UTF-8 (see line {line}), so it was read as Windows-1252. If its letters look wrong, "
            "name the encoding with encoding=."
        )
    return data.decode("utf-8", "surrogateescape").translate(_WINDOWS)
