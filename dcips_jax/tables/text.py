"""Turn bytes into lines of UTF-8, whatever their byte-order mark, code page and line endings."""

import codecs
import contextlib
import dataclasses
import functools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dcips_jax.errors import InputError, warn
from dcips_jax.tables.files import File, reading

MAX_LINE_BYTES = 2**26
CHUNK_BYTES = 2**23
START_BYTES = 4096  # A format is told from so many.
BLANK = " \t\n\xa0\x1a\ufeff"  # Old Windows programs end a file with 0x1a.

_HEAD_LINES = 1000
_ENCODING_BYTES = 256  # An encoding is told from so many.
_BINARY_BYTES = 1000  # A zero among so many bytes shows that they are no text.

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_ENCODINGS_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode only the bytes that are not UTF-8, so that one stray byte cannot garble a whole file."""
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    return stray.decode("cp1252", "backslashreplace"), error.end


#: Give this as the `errors` of `bytes.decode`.
FALLBACK = "dcips_jax.windows_1252"
codecs.register_error(FALLBACK, _as_windows_1252)


class TextChunk(NamedTuple):
    """Whole lines of UTF-8. Each ends with a line feed, though the file's last may not."""

    first_line: int  # Its number, from 1.
    content: bytes
    is_last: bool

    @property
    def complete(self) -> bool:
        """Whether it is the whole file."""
        return self.is_last and self.first_line == 1

    def lines(self) -> list[bytes]:
        return self.content.removesuffix(b"\n").split(b"\n")


@dataclasses.dataclass
class TextFile:
    """A file that is read as text."""

    file: File
    encoding: str | None = None  # It is told from the content, unless the user named one.
    _has_warned: bool = False

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"Unknown encoding {self.encoding!r}; use a name such as cp1251 or shift_jis.") from None

    @property
    def name(self) -> str:
        return self.file.name

    @functools.cached_property
    def start(self) -> str:
        """The first characters after any blanks. Unlike `head`, it needs no whole line and no valid text."""
        with contextlib.closing(self.utf8_pieces()) as pieces:
            first = next(pieces, b"")
        return first[:START_BYTES].decode(errors="replace").lstrip(BLANK + "\r")

    @functools.cached_property
    def head(self) -> list[str]:
        """The first thousand lines, or those of the first chunk, without their endings."""
        with contextlib.closing(self.chunks()) as chunks:
            first = next(chunks, None)
        if first is None:
            return [""]

        lines = first.content.removesuffix(b"\n").split(b"\n", _HEAD_LINES)
        return [line.decode() for line in lines[:_HEAD_LINES]]

    @functools.cached_property
    def first_filled_line(self) -> str:
        """The first line of `head` that is not blank, without the blanks around it. It is empty if there is none."""
        stripped = (line.strip(BLANK) for line in self.head)
        return next((line for line in stripped if line), "")

    def chunks(self) -> Generator[TextChunk, None, None]:
        """The whole file, from its start."""
        line = 1
        unfinished = b""  # The start of a line that goes on in the next piece.
        with reading(self.name):
            pieces = self.utf8_pieces()
            piece = next(pieces, None)
            while piece is not None:
                content = unfinished + piece
                piece = next(pieces, None)
                is_last = piece is None

                end = len(content) if is_last else _end_of_whole_lines(content)
                unfinished = content[end:]
                content = content[:end]
                if content:
                    content = self._tidy(content, is_first=line == 1)
                    yield TextChunk(first_line=line, content=content, is_last=is_last)
                    line += _count_line_feeds(content)

                if len(unfinished) > MAX_LINE_BYTES:
                    raise InputError(
                        f"{self.name}, line {line}: longer than {MAX_LINE_BYTES:,} bytes, the limit. Put one row on "
                        "each line."
                    )

    def utf8_pieces(self) -> Generator[bytes, None, None]:
        """The content in UTF-8. If no other encoding is named or shows, the bytes are given unchecked."""
        decoder = None
        with reading(self.name):
            for index, piece in enumerate(self.file.pieces(CHUNK_BYTES)):
                if index == 0:
                    decoder = self._decoder(piece[:_ENCODING_BYTES])
                if decoder is not None:
                    piece = decoder.decode(piece).encode()
                yield piece

            if decoder is not None:
                rest = decoder.decode(b"", final=True)
                if rest:
                    yield rest.encode()

    def _decoder(self, start: bytes) -> codecs.IncrementalDecoder | None:
        """The decoder for a file that starts so, or None for UTF-8."""
        encoding = self.encoding
        if not encoding or codecs.lookup(encoding).name.startswith("utf-8"):
            encoding = _wide_encoding(start)
        if encoding is None:
            return None
        return codecs.getincrementaldecoder(encoding)()

    def _tidy(self, content: bytes, is_first: bool) -> bytes:
        """The lines as valid UTF-8, with plain line feeds and no byte-order mark."""
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if content.isascii():
            return content
        if is_first:
            content = content.removeprefix(codecs.BOM_UTF8)

        try:
            content.decode()
        except UnicodeDecodeError:
            if self.encoding is not None:
                raise
            is_binary = b"\0" in content[:_BINARY_BYTES]
            if not self._has_warned and not is_binary:
                self._has_warned = True
                warn("not-utf-8", f"{self.name} has bytes that are not UTF-8; they are read as Windows-1252.")
            return content.decode(errors=FALLBACK).encode()
        return content


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes of a file show it."""
    for mark, encoding in _ENCODINGS_BY_MARK.items():
        if start.startswith(mark):
            return encoding

    # In UTF-16, every other byte of Latin text is zero.
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    one_half_has_many = max(even_zeros, odd_zeros) > len(start) / 4
    other_half_has_few = min(even_zeros, odd_zeros) < len(start) / 16
    if one_half_has_many and other_half_has_few:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _end_of_whole_lines(content: bytes) -> int:
    last_feed = content.rfind(b"\n")
    last_return = content.rfind(b"\r", 0, -1)  # One at the very end may be half of a line ending.
    return max(last_feed, last_return) + 1


def _count_line_feeds(content: bytes) -> int:
    """NumPy does this faster than `bytes.count`."""
    is_feed = np.frombuffer(content, np.uint8) == ord("\n")
    return int(np.count_nonzero(is_feed))
