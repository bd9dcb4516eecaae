"""From bytes in any encoding to lines of text."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from discretizations.core.errors import InputError
from nsa_ode.io.tabular.wording import line_error

_BYTE_ORDER_MARKS = {  # UTF-32 first, because its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1b]")
_END_OF_FILE = b"\x1a"  # DOS ends a file with Ctrl-Z
_BYTES_AT_A_TIME = 2**16

# Digits in UTF-16 have a zero in every other byte. Without a mark, a file is taken for it if at least half of its
# first characters have one on the one side, and ten times fewer on the other.
_CHARACTERS_SAMPLED = 200
_ONE_SIDED = 10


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
    chosen, notes = encoding or _marked_encoding(data), []
    try:
        content = _as_utf8(data, chosen or "utf-8", "strict")
    except UnicodeDecodeError:
        if chosen:
            cause = f"this is not {chosen} text. Name its code page with encoding= (--encoding)."
            raise line_error(source, _first_faulty_line(data, chosen), cause) from None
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
        while piece := stream.read(_BYTES_AT_A_TIME):
            content.write(piece.encode())
    return content.getvalue()


def _first_faulty_line(data: bytes, encoding: str) -> int:
    readable, _, _ = data.decode(encoding, errors="replace").partition("\ufffd")
    return readable.count("\n") + 1


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[: 2 * _CHARACTERS_SAMPLED]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head[::2]) / 2 and min(even, odd) * _ONE_SIDED <= max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
