"""Binary tables that were written one after another into one file. Their readers would give only one of them."""

import mmap
import struct
from collections.abc import Iterator

from dcips_jax.errors import InputError
from dcips_jax.tables.files import File

_SEARCHED_BYTES = 2**25
# The end of one Parquet or Arrow file, and the start of the next.
_SEAMS = {b"PAR1": b"\0PAR1PAR1\x15", b"ARRO": b"\0ARROW1ARROW1\0\0"}

# An Arrow message is a marker, a size, a FlatBuffers table of that size, and a body.
_MARKER = b"\xff\xff\xff\xff"
_KIND_FIELD, _BODY_SIZE_FIELD = 1, 3
_SCHEMA_KIND = 1


def refuse_joined_files(file: File) -> None:
    """Only the start is searched, as a large file's unused columns must stay unread."""
    with file.path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        is_joined = content.find(_SEAMS[file.head[:4]], 0, _SEARCHED_BYTES) >= 0
    if is_joined:
        raise InputError(f"{file.name} is several files joined into one, as by cat; give them apart, or their folder.")


def arrow_streams(file: File) -> Iterator[bytes]:
    """Each starts with a schema."""
    content = file.path.read_bytes()
    start = place = 0
    damaged = InputError(f"{file.name} is a damaged or incomplete Arrow stream; copy it again.")
    try:
        while content.startswith(_MARKER, place):
            (size,) = struct.unpack_from("<I", content, place + 4)
            header = content[place + 8 : place + 8 + size]  # Empty at the end of a stream.
            if size and place > start and _field(header, _KIND_FIELD, "<B") == _SCHEMA_KIND:
                yield content[start:place]
                start = place
            place += 8 + size + (_field(header, _BODY_SIZE_FIELD, "<Q") if size else 0)
    except (struct.error, OverflowError):
        raise damaged from None
    if place > len(content) or content[place:].strip(b"\0\r\n"):
        raise damaged
    yield content[start:place]


def _field(header: bytes, number: int, form: str) -> int:
    """A number from a FlatBuffers table, whose index gives each field's place. One that is left out is 0."""
    (table,) = struct.unpack_from("<I", header)
    index = table - struct.unpack_from("<i", header, table)[0]
    (index_size,) = struct.unpack_from("<H", header, index)
    entry = 4 + 2 * number
    if entry >= index_size:
        return 0
    (offset,) = struct.unpack_from("<H", header, index + entry)
    return struct.unpack_from(form, header, table + offset)[0] if offset else 0
