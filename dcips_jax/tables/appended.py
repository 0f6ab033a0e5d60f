"""Binary tables that were written one after another into one file. Their readers would give only one of them."""

import mmap
import struct
from collections.abc import Iterator

from dcips_jax.errors import InputError
from dcips_jax.tables.files import File

# The end of one file, and the start of the next.
PARQUET_SEAM = b"\0PAR1PAR1\x15"
ARROW_SEAM = b"\0ARROW1ARROW1\0\0"

_SEARCHED_BYTES = 2**25

# A message of an Arrow stream is a marker, a size, a header of that size, and a body. The header is a FlatBuffers
# table, whose fields are numbered.
_MARKER = b"\xff\xff\xff\xff"
_KIND_FIELD = 1
_BODY_SIZE_FIELD = 3
_SCHEMA_KIND = 1

_UINT8 = struct.Struct("<B")
_UINT16 = struct.Struct("<H")
_INT32 = struct.Struct("<i")
_UINT32 = struct.Struct("<I")
_UINT64 = struct.Struct("<Q")


def refuse_joined_files(file: File, seam: bytes) -> None:
    """Refuse a file that holds the seam. Only the start is searched, as a large file's unused columns stay unread."""
    with file.path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        is_joined = content.find(seam, 0, _SEARCHED_BYTES) >= 0
    if is_joined:
        raise InputError(f"{file.name} is several files joined into one, as by cat; give them apart, or their folder.")


def arrow_streams(file: File) -> Iterator[bytes]:
    """Each Arrow stream in a file. A new one starts wherever a message is a schema."""
    content = file.path.read_bytes()
    damaged = InputError(f"{file.name} is a damaged or incomplete Arrow stream; copy it again.")

    stream_start = 0
    place = 0
    try:
        while content.startswith(_MARKER, place):
            (header_size,) = _UINT32.unpack_from(content, place + len(_MARKER))
            header_start = place + len(_MARKER) + _UINT32.size
            if header_size == 0:  # This marks the end of a stream.
                place = header_start
                continue

            header = content[header_start : header_start + header_size]
            if place > stream_start and _field(header, _KIND_FIELD, _UINT8) == _SCHEMA_KIND:
                yield content[stream_start:place]
                stream_start = place
            place = header_start + header_size + _field(header, _BODY_SIZE_FIELD, _UINT64)
    except (struct.error, OverflowError):
        raise damaged from None

    is_cut_off = place > len(content)
    left_over = content[place:].strip(b"\0\r\n")
    if is_cut_off or left_over:
        raise damaged
    yield content[stream_start:place]


def _field(header: bytes, number: int, kind: struct.Struct) -> int:
    """The value of a field of a FlatBuffers table. One that is left out is 0.

    The buffer starts with the table's place, and the table starts with the distance back to its index. The index
    holds its own size, the table's size, and then each field's offset in the table.
    """
    (table,) = _UINT32.unpack_from(header)
    (distance,) = _INT32.unpack_from(header, table)
    index = table - distance
    (index_size,) = _UINT16.unpack_from(header, index)

    entry = (2 + number) * _UINT16.size
    if entry >= index_size:
        return 0
    (offset,) = _UINT16.unpack_from(header, index + entry)
    if offset == 0:
        return 0

    (value,) = kind.unpack_from(header, table + offset)
    return value
