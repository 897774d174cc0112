"""What every reader shares: size limits, text encodings, and how damage is reported."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import NPRSError, warn

FilePath = str | os.PathLike[str]

_PIECE_BYTES = 2**21
_MARKS = (  # UTF-32 comes first, since its mark begins like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans("“”„‘’−–\u00a0\u2009\u202f", '"""\'\'--   ', "\ufeff\u200b\x1a")


def existing(path: FilePath, limit_bytes: int | None = None, kind: str = "file") -> Path:
    """Return the path of a file that is there, is not empty and is within the limit."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise NPRSError(f"{path}: {'this is not a file' if path.exists() else 'there is no such file'}")
    size = path.stat().st_size
    if not size:
        raise NPRSError(f"{path}: the file is empty")
    if limit_bytes is not None and size > limit_bytes:
        raise NPRSError(f"{path}: {size / 1e6:,.1f} MB is past the limit of {limit_bytes / 1e6:g} MB for a {kind}")
    return path


def pieces(path: Path) -> Iterator[bytes]:
    """A file's bytes, a few megabytes at a time."""
    with path.open("rb") as file:
        yield from iter(lambda: file.read(_PIECE_BYTES), b"")


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any `NPRSError` that lacks it."""
    try:
        yield
    except NPRSError as error:
        if str(error).startswith(str(path)):
            raise
        raise NPRSError(f"{path}: {error}") from None


def damaged(what: str, recover: bool) -> None:
    """Refuse a broken file, or warn if the user has asked for what came before the break."""
    if not recover:
        raise NPRSError(f"{what}. To keep what came before, use --recover (recover=True).")
    warn(f"{what}. Only what came before is used.")


def encoding_of(start: bytes) -> str:
    """The encoding of a file that begins with these bytes. UTF-16 without a mark shows in its zero bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2])):
        if 2 * high.count(0) > len(high):
            return encoding
    return "utf-8"


def decode(data: bytes) -> str:
    """Text in any usual encoding, with plain quotes, blanks, minus signs and line ends.

    What is not Unicode is taken as Windows-1252. The code page matters only in the µ of a unit, where a wrong one
    gives a unit that is refused.

    Examples
    --------
    >>> decode("delay (µs)\\r\\n−1".encode("utf-16"))
    'delay (µs)\\n-1'
    """
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_TYPOGRAPHY)
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
