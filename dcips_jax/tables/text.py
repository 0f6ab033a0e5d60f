"""Bytes to text: gzip, byte-order marks and code pages."""

import codecs
import contextlib
import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from dcips_jax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode only the bytes that are not UTF-8, so that one stray byte cannot garble a whole file."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


_FALLBACK = "dcips_jax.windows_1252"
codecs.register_error(_FALLBACK, _as_windows_1252)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the ways in which reading a file fails into messages."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or incomplete gzip file ({error}); copy it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from None
    except UnicodeError as error:
        raise InputError(f"Cannot decode {path} ({error}); save it as UTF-8, or name its encoding.") from None


def is_gzip(path: Path) -> bool:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} is a pipe or a device, which can be read only once; save it to a file.")
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> Any:
    return gzip.open(path) if is_gzip(path) else path.open("rb")


class TextFile(NamedTuple):
    path: Path
    encoding: str
    plain_lines: int | None  # The line count, if the file is uncompressed UTF-8 with LF or CRLF endings.
    errors: str = "strict"

    def open(self) -> TextIO:
        return io.TextIOWrapper(open_bytes(self.path), self.encoding, self.errors)


def inspect_text(path: Path, encoding: str | None = None) -> TextFile:
    """Find a file's encoding from all of its bytes, unless it is given."""
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}; use a name such as cp1251 or shift_jis.") from None
        if not codecs.lookup(encoding).name.startswith("utf-8"):
            return TextFile(path, encoding, None)
    with open_bytes(path) as file:
        chunk = file.read(2**22)
        if wide := _wide_encoding(chunk[:256]):
            return TextFile(path, wide, None)
        decoder, lines, bare_returns, last = codecs.getincrementaldecoder("utf-8")(), 0, False, b"\n"
        try:
            while chunk:
                decoder.decode(chunk)
                lines, last = lines + chunk.count(b"\n"), chunk[-1:]
                bare_returns |= chunk.count(b"\r", 0, -1) > chunk.count(b"\r\n")
                chunk = file.read(2**22)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            logging.getLogger(__name__).warning(f"{path} has bytes that are not UTF-8; they are read as Windows-1252.")
            return TextFile(path, "utf-8-sig", None, _FALLBACK)
    return TextFile(path, "utf-8-sig", None if bare_returns or is_gzip(path) else lines + (last != b"\n"))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
