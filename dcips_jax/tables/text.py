"""Bytes to lines of UTF-8: byte-order marks, code pages and line endings."""

import codecs
import contextlib
import dataclasses
import functools
import logging
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dcips_jax.errors import InputError
from dcips_jax.tables.files import File, reading

MAX_LINE_BYTES = 2**26
CHUNK_BYTES = 2**23
START_BYTES = 4096  # A format is told from so many.
BLANK = " \t\n\xa0\x1a\ufeff"  # Old Windows programs end a file with 0x1a.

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


FALLBACK = "dcips_jax.windows_1252"
codecs.register_error(FALLBACK, _as_windows_1252)


class TextChunk(NamedTuple):
    """Whole lines, each ended by a line feed but perhaps the file's last."""

    first_line: int
    content: bytes
    is_last: bool

    @property
    def complete(self) -> bool:
        return self.is_last and self.first_line == 1

    def lines(self) -> list[bytes]:
        return self.content.removesuffix(b"\n").split(b"\n")


@dataclasses.dataclass
class TextFile:
    file: File
    encoding: str | None = None
    _warned: bool = False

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
            first = next(chunks, TextChunk(1, b"", True))
        return [line.decode() for line in first.content.removesuffix(b"\n").split(b"\n", 1000)[:1000]]

    def chunks(self) -> Generator[TextChunk, None, None]:
        line, held = 1, b""
        with reading(self.name):
            pieces = self.utf8_pieces()
            piece = next(pieces, None)
            while piece is not None:
                content, piece = held + piece, next(pieces, None)
                # A carriage return at the very end may be half of a line ending.
                end = len(content) if piece is None else max(content.rfind(b"\n"), content.rfind(b"\r", 0, -1)) + 1
                content, held = content[:end], content[end:]
                if content:
                    content = self._tidy(content, line)
                    yield TextChunk(line, content, piece is None)
                    line += int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))  # Beats bytes.count.
                if len(held) > MAX_LINE_BYTES:
                    raise InputError(
                        f"{self.name}, line {line}: longer than {MAX_LINE_BYTES:,} bytes, the limit. Put one row on "
                        "each line."
                    )

    def utf8_pieces(self) -> Generator[bytes, None, None]:
        """In UTF-8 or, if no encoding is known, in what is hoped to be."""
        decoder = None
        with reading(self.name):
            for index, piece in enumerate(self.file.pieces(CHUNK_BYTES)):
                if index == 0 and (encoding := self._other_encoding(piece[:256])):
                    decoder = codecs.getincrementaldecoder(encoding)()
                yield decoder.decode(piece).encode() if decoder else piece
            if decoder and (rest := decoder.decode(b"", final=True)):
                yield rest.encode()

    def _other_encoding(self, head: bytes) -> str | None:
        if self.encoding and not codecs.lookup(self.encoding).name.startswith("utf-8"):
            return self.encoding
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
            return "utf-16-le" if odd > even else "utf-16-be"
        return None

    def _tidy(self, content: bytes, line: int) -> bytes:
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if content.isascii():
            return content
        content = content.removeprefix(codecs.BOM_UTF8) if line == 1 else content
        try:
            content.decode()
        except UnicodeDecodeError:
            if self.encoding is not None:
                raise
            if not self._warned and b"\0" not in content[:1000]:
                self._warned = True
                logging.getLogger(__name__).warning(
                    f"{self.name} has bytes that are not UTF-8; they are read as Windows-1252."
                )
            return content.decode(errors=FALLBACK).encode()
        return content
