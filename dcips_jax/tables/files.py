"""Turn a path, a pipe or standard input into bytes that can be read again. Compression is told by content."""

import contextlib
import dataclasses
import gzip
import shutil
import sys
import tempfile
import weakref
import zlib
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import IO, Protocol

from dcips_jax.errors import InputError

# A packed file may unpack to the allowance in bytes, plus the ratio times its own size.
UNPACKED_ALLOWANCE = 2**30
UNPACKED_RATIO = 300

_PIECE_BYTES = 2**22
_HEAD_BYTES = 8
_GZIP = b"\x1f\x8b"
_ZSTD = b"\x28\xb5\x2f\xfd"
_ZSTD_SKIPPED = b"\x2a\x4d\x18"  # A frame that holds no content has these after its first byte, which varies.


class _Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the ways in which reading a file fails into messages."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}. Check the path.") from None
    except UnicodeError as error:
        raise InputError(f"Cannot decode {name} ({error}); save it as UTF-8, or name its encoding.") from None


@dataclasses.dataclass(frozen=True, eq=False)
class File:
    """A file that can be read any number of times."""

    name: str  # As messages call it.
    path: Path
    head: bytes  # Its first bytes, as stored.

    @property
    def is_packed(self) -> bool:
        return self.head.startswith((_GZIP, _ZSTD)) or self.head.startswith(_ZSTD_SKIPPED, 1)

    def pieces(self, size: int = _PIECE_BYTES) -> Generator[bytes, None, None]:
        """The unpacked content, about `size` bytes at a time."""
        with reading(self.name), self.path.open("rb") as stored:
            if not self.is_packed:
                yield from _read_pieces(stored, size)
                return

            limit = UNPACKED_ALLOWANCE + UNPACKED_RATIO * self.path.stat().st_size
            unpacked_bytes = 0
            for piece in self._unpack(stored, size):
                unpacked_bytes += len(piece)
                if unpacked_bytes > limit:
                    raise too_large(self.name, limit)
                yield piece

    def unpacked(self) -> "File":
        """The file itself, or a plain copy if it is packed, for a format that has to seek."""
        if self.is_packed:
            return temporary_file(self.name, self.pieces())
        return self

    def _unpack(self, stored: IO[bytes], size: int) -> Iterator[bytes]:
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd

        stream: gzip.GzipFile | zstd.ZstdFile
        if self.head.startswith(_GZIP):
            kind = "gzip"
            stream = gzip.GzipFile(fileobj=stored)
        else:
            # `zstd --long` may use a window of up to 2 GiB, which the decoder refuses unless it is told.
            kind = "zstd"
            window = zstd.DecompressionParameter.window_log_max
            _, largest = window.bounds()
            stream = zstd.open(stored, options={window: largest})

        try:
            with stream:
                yield from _read_pieces(stream, size)
        except (EOFError, zlib.error, gzip.BadGzipFile, zstd.ZstdError) as error:
            raise InputError(f"{self.name} is a damaged or incomplete {kind} file ({error}); copy it again.") from None


def open_file(path: Path) -> File:
    """Open a path, of which `-` is standard input. What can be read only once is copied to a temporary file."""
    name = str(path)
    with reading(name):
        if name == "-" and not path.exists():
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("The log is - but nothing is piped in; pipe a log, or name a file.")
            return temporary_file("standard input", _read_pieces(sys.stdin.buffer))

        if path.is_char_device() and name != "/dev/stdin":
            raise InputError(f"{path} is a device; give a file or a pipe.")

        with path.open("rb") as stream:
            if not path.is_file():
                return temporary_file(name, _read_pieces(stream))
            return File(name=name, path=path, head=stream.read(_HEAD_BYTES))


def temporary_file(name: str, pieces: Iterable[bytes]) -> File:
    """Write a file that is deleted with the last reference to it."""
    folder = Path(tempfile.mkdtemp(prefix="dcips-"))
    path = folder / "content"
    try:
        with path.open("w+b") as stream:
            stream.writelines(pieces)
            stream.seek(0)
            file = File(name=name, path=path, head=stream.read(_HEAD_BYTES))
    except BaseException as error:
        shutil.rmtree(folder)
        if isinstance(error, OSError):
            raise no_room(error) from None
        raise

    weakref.finalize(file, shutil.rmtree, folder, ignore_errors=True)
    return file


def too_large(name: str, limit: int) -> InputError:
    return InputError(f"{name} unpacks to more than {limit:,} bytes, the limit for its size; unpack it yourself.")


def no_room(error: OSError) -> InputError:
    return InputError(
        f"Cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with "
        "more room."
    )


def _read_pieces(stream: _Readable, size: int = _PIECE_BYTES) -> Iterator[bytes]:
    while piece := stream.read(size):
        yield piece
