"""From a path to bytes or lines of text: size limits, decompression and encodings."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_ARRAY_ENTRIES
from nsa_ode.io.tabular.messages import line_error, shorten

MAX_FILE_BYTES = 8 * MAX_ARRAY_ENTRIES  # the largest array, as doubles
# What reading a damaged file raises. zipfile raises RuntimeError for a password or an unknown compression method.
READ_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")

_MAX_COMPRESSION_LAYERS = 3  # a download is often compressed twice
_BLOCK_BYTES = 2**16
_IGNORED_MEMBERS = re.compile(r"/$|^__MACOSX/|\.DS_Store$")  # folders, and what macOS adds to an archive
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}

_BYTE_ORDER_MARKS = {  # UTF-32 first, because its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1b]")
_END_OF_FILE = b"\x1a"  # DOS ends a file with Ctrl-Z

# In UTF-16, every other byte of ASCII text is zero. A file without a byte order mark is taken for UTF-16 if, at its
# start, over half of the even (or odd) bytes are zero, and at most a tenth as many of the others are.
_CHARACTERS_SAMPLED = 200
_UTF16_ZERO_RATIO = 10


def printable(path: str | os.PathLike[str]) -> str:
    """A path as text that can be printed and drawn, even if its bytes are not UTF-8."""
    return os.fsdecode(path).encode(errors="surrogateescape").decode(errors="replace")


def read_bytes(path: Path, source: str) -> bytes:
    """The content of a file. An archive that is a format of its own, such as .npz or .xlsx, stays as it is."""
    if path.is_dir():
        raise InputError(f"{source} is a folder. Give a file inside it.")
    try:
        _require_size_within_limit(path.stat().st_size, source)
        with path.open("rb") as file:
            data = _read_limited(file, source)  # a pipe has no size
        for _ in range(_MAX_COMPRESSION_LAYERS):
            if (stream := _decompressor(data, source)) is None:
                break
            with stream:
                data = _read_limited(stream, source)
    except InputError:
        raise
    except FileNotFoundError:
        absent = "file" if path.parent.is_dir() else f"folder as {printable(path.parent)}"
        raise InputError(f"{source}: there is no such {absent}.") from None
    except READ_ERRORS as error:
        raise InputError(f"{source} cannot be read: {error}.") from None
    return data


def members(data: bytes) -> list[str]:
    """The names of the files in a zip archive."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return [name for name in archive.namelist() if not _IGNORED_MEMBERS.search(name)]


def is_office_document(data: bytes) -> bool:
    return data.startswith(ZIP_MAGIC) and not _OFFICE_MEMBERS.isdisjoint(members(data))


def _require_size_within_limit(size: int, source: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{source} holds more than the limit of {MAX_FILE_BYTES:,} bytes, unpacked. Use a subset.")


def _read_limited(stream: IO[bytes] | io.BufferedIOBase, source: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_BLOCK_BYTES):
        _require_size_within_limit(content.tell() + len(chunk), source)
        content.write(chunk)
    return content.getvalue()


def _decompressor(data: bytes, source: str) -> IO[bytes] | io.BufferedIOBase | None:
    if data.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=io.BytesIO(data))
    if re.match(rb"BZh\d(1AY&SY|\x17rE8P)", data):
        return bz2.BZ2File(io.BytesIO(data))
    if data.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(io.BytesIO(data))
    if not data.startswith(ZIP_MAGIC):
        return None
    archive, names = zipfile.ZipFile(io.BytesIO(data)), members(data)
    _require_size_within_limit(sum(member.file_size for member in archive.infolist()), source)
    if is_office_document(data) or (names and all(name.endswith(".npy") for name in names)):
        return None
    if len(names) != 1:
        raise InputError(f"{source} must hold one file, and holds {shorten(names) or 'none'}. Unpack it first.")
    return archive.open(names[0])


@dataclass(frozen=True)
class Text:
    """A text file, held as UTF-8 with plain line ends: as one string it could take four bytes a character."""

    source: str
    content: bytes
    notes: tuple[str, ...]

    def lines(self) -> Iterator[str]:
        return (line.rstrip(b"\n").decode() for line in io.BytesIO(self.content))

    def starts_with(self, pattern: bytes) -> bool:
        """Whether the pattern comes first, after any blanks and in any case."""
        return re.match(rb"\s*" + pattern, self.content, re.IGNORECASE) is not None


def decode(data: bytes, source: str, encoding: str | None) -> Text:
    """Decode by the given encoding, a byte order mark, UTF-8, or failing those Windows-1252. Refuse binary data."""
    chosen, notes = encoding or _detect_encoding(data), []
    try:
        content = _as_utf8(data, chosen or "utf-8", "strict")
    except UnicodeDecodeError:
        if chosen:
            cause = f"this is not {chosen} text. Name its code page with encoding= (--encoding)."
            raise line_error(source, _first_undecodable_line(data, chosen), cause) from None
        content = _as_utf8(data.removeprefix(codecs.BOM_UTF8), "cp1252", "replace")
        notes.append("The file is not UTF-8 and was read as Windows-1252; encoding= (--encoding) overrides.")
    except (LookupError, UnicodeError):
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
    while b"\r\n" in content:  # a file that was converted twice has \r\r\n
        content = content.replace(b"\r\n", b"\n")
    content = content.replace(b"\r", b"\n").replace(codecs.BOM_UTF8, b"").rstrip(_END_OF_FILE)
    if control := _CONTROL.search(content):
        raise line_error(
            source,
            content.count(b"\n", 0, control.start()) + 1,
            f"this is a binary file (byte {ord(control[0]):#04x}) of no known format. The formats are delimited "
            "text, .xlsx, Parquet, LIBSVM, Matrix Market, MATLAB, .npy and .npz.",
        )
    text = Text(source, content, tuple(notes))
    if not any(line.strip() for line in text.lines()):
        raise line_error(source, 1, "the file is empty.")
    return text


def _as_utf8(data: bytes, encoding: str, errors: str) -> bytes:
    if encoding == "utf-8" and data.isascii():
        return data
    if encoding in ("utf-16", "utf-32") and not data.startswith(tuple(_BYTE_ORDER_MARKS)):
        encoding += "-le"  # as Windows writes it; a stream, unlike bytes.decode, would ask for the mark
    content = io.BytesIO()
    with io.TextIOWrapper(io.BytesIO(data), encoding, errors, newline="") as stream:
        while piece := stream.read(_BLOCK_BYTES):
            content.write(piece.encode())
    return content.getvalue()


def _first_undecodable_line(data: bytes, encoding: str) -> int:
    readable, _, _ = data.decode(encoding, errors="replace").partition("\ufffd")
    return readable.count("\n") + 1


def _detect_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[: 2 * _CHARACTERS_SAMPLED]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head[::2]) / 2 and min(even, odd) * _UTF16_ZERO_RATIO <= max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
