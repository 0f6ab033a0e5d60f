"""A path, a pipe or standard input, to bytes that can be read again. Compression is told by content."""

import contextlib
import dataclasses
import gzip
import shutil
import sys
import tempfile
import weakref
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO

from dcips_jax.errors import InputError

# A packed file may unpack to this allowance plus this many times its own size.
UNPACKED_ALLOWANCE, UNPACKED_RATIO = 2**30, 300
_PIECE = 2**22
_GZIP, _ZSTD, _ZSTD_SKIPPED = b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\x2a\x4d\x18"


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
    name: str  # As messages call it.
    path: Path
    head: bytes  # Its first bytes, as stored.

    @property
    def is_packed(self) -> bool:
        return self.head.startswith((_GZIP, _ZSTD)) or self.head[1:4] == _ZSTD_SKIPPED

    def pieces(self, size: int = _PIECE) -> Generator[bytes, None, None]:
        """The unpacked content, about `size` bytes at a time."""
        with reading(self.name), self.path.open("rb") as stored:
            if not self.is_packed:
                yield from iter(lambda: stored.read(size), b"")
                return
            left = limit = UNPACKED_ALLOWANCE + UNPACKED_RATIO * self.path.stat().st_size
            for piece in _unpack(stored, self.head, self.name, size):
                if (left := left - len(piece)) < 0:
                    raise too_large(self.name, limit)
                yield piece

    def unpacked(self) -> "File":
        """A plain copy, for a format that has to seek."""
        return temporary_file(self.name, self.pieces()) if self.is_packed else self


def too_large(name: str, limit: int) -> InputError:
    return InputError(f"{name} unpacks to more than {limit:,} bytes, the limit for its size; unpack it yourself.")


def open_file(path: Path) -> File:
    """`-` is standard input. What can be read only once is copied to a temporary file."""
    with reading(str(path)):
        if str(path) == "-" and not path.exists():
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("The log is - but nothing is piped in; pipe a log, or name a file.")
            return temporary_file("standard input", iter(lambda: sys.stdin.buffer.read(_PIECE), b""))
        if path.is_char_device() and str(path) != "/dev/stdin":
            raise InputError(f"{path} is a device; give a file or a pipe.")
        with path.open("rb") as stream:
            if not path.is_file():
                return temporary_file(str(path), iter(lambda: stream.read(_PIECE), b""))
            return File(str(path), path, stream.read(8))


def temporary_file(name: str, pieces: Iterator[bytes]) -> File:
    """It is deleted with the last reference to it."""
    path = Path(tempfile.mkdtemp(prefix="dcips-"), "content")
    try:
        with path.open("w+b") as stream:
            stream.writelines(pieces)
            stream.seek(0)
            file = File(name, path, stream.read(8))
    except BaseException as error:
        shutil.rmtree(path.parent)
        if isinstance(error, OSError):
            raise no_room(error) from None
        raise
    weakref.finalize(file, shutil.rmtree, path.parent, ignore_errors=True)
    return file


def no_room(error: OSError) -> InputError:
    return InputError(
        f"Cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with "
        "more room."
    )


def _unpack(stored: IO[bytes], head: bytes, name: str, size: int) -> Iterator[bytes]:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    stream: gzip.GzipFile | zstd.ZstdFile
    if head.startswith(_GZIP):
        kind, stream = "gzip", gzip.GzipFile(fileobj=stored)
    else:
        # `zstd --long` may use a window of up to 2 GiB, which the decoder refuses unless it is told.
        window = zstd.DecompressionParameter.window_log_max
        kind, stream = "zstd", zstd.open(stored, options={window: window.bounds()[1]})
    try:
        with stream:
            yield from iter(lambda: stream.read(size), b"")
    except (EOFError, zlib.error, gzip.BadGzipFile, zstd.ZstdError) as error:
        raise InputError(f"{name} is a damaged or incomplete {kind} file ({error}); copy it again.") from None
