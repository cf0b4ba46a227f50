"""The one place where files are opened, decompressed and decoded."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..runtime.memory import total_memory
from ..runtime.status import warn

PathLike = str | os.PathLike[str]
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_LOOKALIKES = str.maketrans("\u00a0\u2212０１２３４５６７８９．", " -0123456789.", "\ufeff")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class FileError(ValueError):
    """A file that cannot be read as it is. The message is one line: file, line if known, and cause."""

    def __init__(self, path: PathLike, line: int | None, cause: str) -> None:
        super().__init__(f"{os.fspath(path)}{'' if line is None else f':{line}'}: {' '.join(cause.split())}")


@contextlib.contextmanager
def blamed_on(path: PathLike) -> Iterator[None]:
    """Name the file in any ValueError that doesn't yet."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(path, None, str(error)) from error


def suffix(path: PathLike) -> str:
    """In lower case, and behind any compression suffix."""
    name = Path(os.fspath(path).lower())
    return Path(name.stem).suffix if name.suffix in COMPRESSED_SUFFIXES else name.suffix


def read_bytes(path: PathLike) -> bytes:
    """The content, decompressed if its first bytes say so."""
    data = Path(path).read_bytes()
    opener = next((opener for magic, opener in _DECOMPRESSORS.items() if data.startswith(magic)), None)
    if opener is None:
        return data
    chunks = []
    limit = total_memory() / 8
    try:
        with opener(io.BytesIO(data)) as stream:
            while chunk := stream.read(2**24):
                chunks.append(chunk)
                if len(chunks) * 2**24 > limit:
                    raise FileError(
                        path, None, f"it unpacks to more than {limit / 1e9:.1f} GB, an eighth of the memory"
                    )
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise FileError(path, None, f"the compressed data is truncated or damaged ({error})") from error
    return b"".join(chunks)


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for zeros, others, encoding in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and not others.count(0):
            return encoding
    if data.isascii():
        return "utf-8"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        if _is_mostly_utf8(data):
            return "utf-8"
        # Any one-byte code page keeps distinct names distinct, so a wrong guess changes only their spelling.
        return "latin-1" if any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d") else "cp1252"
    return "utf-8"


def _is_mostly_utf8(data: bytes) -> bool:
    """Text in a Western code page hardly ever forms a UTF-8 sequence."""
    text = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    return 2 * (len(text) - len(text.encode("ascii", "ignore")) - strays) >= strays


def _mend_stray_bytes(path: PathLike, text: str) -> str:
    if not (first := _STRAY_BYTE.search(text)):
        return text
    line = text.count("\n", 0, first.start()) + 1
    warn(f"{os.fspath(path)}:{line}: the file is UTF-8 but for some bytes, which were read as Windows-1252")
    return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)


def decode(path: PathLike, data: bytes, encoding: str | None = None) -> str:
    """Text with "\\n" line ends and no byte-order mark."""
    guess = encoding or _detect_encoding(data)
    try:
        text = data.decode(guess, "surrogateescape" if encoding is None and guess.startswith("utf-8") else "strict")
    except UnicodeDecodeError as error:
        raise FileError(
            path, None, f"it is not valid {error.encoding} at byte {error.start}; it may be truncated"
        ) from error
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise FileError(path, text.count("\n", 0, text.index("\0")) + 1, "this is binary data, not text")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = unicodedata.normalize("NFC", _mend_stray_bytes(path, text)).translate(_LOOKALIKES)
        if encoding is None and guess in ("cp1252", "latin-1") and re.search(r"[^\x00-\x7f]{3}", text):
            warn(
                f"{os.fspath(path)} is not Unicode and was read as Windows-1252; if names look wrong, give its encoding"
            )
    if not text or text.isspace():
        raise FileError(path, None, "the file is empty")
    return text


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return decode(path, read_bytes(path), encoding)
