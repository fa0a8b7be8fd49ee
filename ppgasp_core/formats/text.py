"""Opens text as people save it: gzipped or not, in any of the usual encodings."""

import codecs
import gzip
import io
from typing import IO, cast

from ..errors import InputError, size_text

MOST_TEXT_BYTES = 250_000_000
"""For tables and study files, which are read whole."""
OPEN_END_NOTE = "Some files do not end with a line break. Check that their last value is not cut off."

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_bytes(path: str) -> IO[bytes]:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else open(path, "rb")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:200]
    for zeros, others, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def open_text(path: str) -> IO[str]:
    """For files of numbers, where any code page reads alike."""
    stream = open_bytes(path)
    try:
        encoding = marked_encoding(stream.read(200)) or "latin-1"
        stream.seek(0)
    except BaseException:
        stream.close()
        raise
    return io.TextIOWrapper(stream, encoding=encoding)  # type: ignore[type-var]


def read_text(path: str, encoding: str | None = None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed."""
    with open_bytes(path) as stream:
        content = stream.read(MOST_TEXT_BYTES + 1)
    if len(content) > MOST_TEXT_BYTES:
        raise InputError(f"it holds more than the limit of {size_text(MOST_TEXT_BYTES)} of text. Use NetCDF")
    known, guessed = marked_encoding(content) or encoding, False
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f'{known!r} is not an encoding. Use a name such as "cp1250"') from None
    except UnicodeDecodeError as error:
        if known:
            raise InputError(f"byte {error.start} is not valid {known}. Save the file again as UTF-8") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a"), guessed
