"""From a path to plain bytes: the file's size is checked, and any compression is undone."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

from discretizations.core.errors import InputError
from discretizations.core.parameters import MAX_ARRAY_ENTRIES
from nsa_ode.io.tabular.wording import shorten

MAX_FILE_BYTES = 8 * MAX_ARRAY_ENTRIES  # the largest array, as doubles
# What reading a damaged file raises. zipfile raises RuntimeError for a password or an unknown compression method.
DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")

_LAYERS_OF_COMPRESSION = 3  # a download is often compressed once more
_BYTES_AT_A_TIME = 2**16
_NO_CONTENT = re.compile(r"/$|^__MACOSX/|\.DS_Store$")  # folders, and what macOS adds to an archive
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}


def printable(path: str | os.PathLike[str]) -> str:
    """A path as text that can be printed and drawn, even if its bytes are not UTF-8."""
    return os.fsdecode(path).encode(errors="surrogateescape").decode(errors="replace")


def read_bytes(path: Path, source: str) -> bytes:
    """The content of a file. An archive that is a format of its own, such as .npz or .xlsx, stays as it is."""
    if path.is_dir():
        raise InputError(f"{source} is a folder. Give a file inside it.")
    try:
        _require_small(path.stat().st_size, source)
        with path.open("rb") as file:
            data = _read_limited(file, source)  # a pipe has no size
        for _ in range(_LAYERS_OF_COMPRESSION):
            if (stream := _decompressor(data, source)) is None:
                break
            with stream:
                data = _read_limited(stream, source)
    except InputError:
        raise
    except FileNotFoundError:
        absent = "file" if path.parent.is_dir() else f"folder as {printable(path.parent)}"
        raise InputError(f"{source}: there is no such {absent}.") from None
    except DAMAGED as error:
        raise InputError(f"{source} cannot be read: {error}.") from None
    return data


def members(data: bytes) -> list[str]:
    """The names of the files in a zip archive."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return [name for name in archive.namelist() if not _NO_CONTENT.search(name)]


def is_office_document(data: bytes) -> bool:
    return data.startswith(ZIP_MAGIC) and not _OFFICE_MEMBERS.isdisjoint(members(data))


def _require_small(size: int, source: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{source} holds more than the limit of {MAX_FILE_BYTES:,} bytes, unpacked. Use a subset.")


def _read_limited(stream: IO[bytes] | io.BufferedIOBase, source: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_BYTES_AT_A_TIME):
        _require_small(content.tell() + len(chunk), source)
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
    _require_small(sum(member.file_size for member in archive.infolist()), source)
    if is_office_document(data) or (names and all(name.endswith(".npy") for name in names)):
        return None
    if len(names) != 1:
        raise InputError(f"{source} must hold one file, and holds {shorten(names) or 'none'}. Unpack it first.")
    return archive.open(names[0])
