"""Decoding input files as text. Every reader goes through this module."""

import gzip
import io
import sys
import zlib
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

import chardet

from layercast.model.errors import InputError

MAX_FILE_BYTES = 128 * 2**20
ZIP_MARK = b"PK\x03\x04"  # with which a workbook starts

_ARCHIVE_MARKS = (ZIP_MARK, b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ")
# These two spell other scripts in ASCII, so that a name with "+" or "~{" could pass for them.
_UNLIKELY_ENCODINGS = ("utf-7", "hz")


def read_text(path: str | Path) -> str:
    """Return the file's text with plain newlines. The path "-" is standard input."""
    return as_text(read_bytes(path), str(path))


def read_bytes(path: str | Path) -> bytes:
    """Return the file's content, unpacked if it is gzipped. The limit holds for both forms."""
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if data.startswith(b"\x1f\x8b") and len(data) <= MAX_FILE_BYTES:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: a damaged gzip file ({error})") from None
    check_size(len(data), str(path))
    return data


def check_size(size_bytes: int, name: str) -> None:
    if size_bytes > MAX_FILE_BYTES:
        raise InputError(f"{name}: larger than the limit of {MAX_FILE_BYTES >> 20} MB")


def suffix_of(path: str | Path) -> str:
    """Return the suffix that names the file's format.

    >>> suffix_of("Abilene.GML.gz")
    '.gml'
    """
    return Path(str(path).lower().removesuffix(".gz")).suffix


def as_text(data: bytes, name: str) -> str:
    return text_and_encoding(data, name)[0]


def text_and_encoding(data: bytes, name: str) -> tuple[str, str]:
    """Return the text with plain newlines and spaces, and the encoding that it seems to have."""
    if data.startswith(_ARCHIVE_MARKS) or data[257:262] == b"ustar":
        raise InputError(f"{name}: an archive or workbook, not text; unpack it or save it as CSV")
    found = chardet.detect(
        data, max_bytes=len(data) + 1, prefer_superset=True, exclude_encodings=_UNLIKELY_ENCODINGS
    )
    encoding = found["encoding"] or "utf-8"
    text = data.decode(encoding, "backslashreplace").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x00\x1a"), encoding


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the nearest known word, or a list."""
    options = list(known)
    by_lower = {option.lower(): option for option in options}
    if close := get_close_matches(word.lower(), by_lower, n=1):
        return f"; did you mean '{by_lower[close[0]]}'?"
    if not options:
        return ""
    return f"; choose from {', '.join(options[:30])}{', ...' if len(options) > 30 else ''}"
