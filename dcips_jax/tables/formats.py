"""The one list of table formats. To add a format, write its reader, and give it an entry in `FORMATS`.

A file's format is always told from its content. Endings serve only for advice, such as that one shard looks like a
copy of another.
"""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path

from dcips_jax.tables import arff, delimited, frames, json_records, workbook
from dcips_jax.tables.files import File
from dcips_jax.tables.source import ExpectedColumns, Source
from dcips_jax.tables.text import TextFile


@dataclasses.dataclass(frozen=True)
class BinaryFormat:
    """A format that is known by its first bytes. Its opener is given an unpacked file, in which it can seek."""

    name: str
    endings: tuple[str, ...]
    signatures: tuple[bytes, ...]  # A file starts with one of these.
    open: Callable[[File, ExpectedColumns], Source]
    is_text: bool = False  # Its cells are read as text all the same.


@dataclasses.dataclass(frozen=True)
class TextFormat:
    """A format that is known by its first lines, once they are decoded."""

    name: str
    endings: tuple[str, ...]
    recognises: Callable[[TextFile], bool]
    open: Callable[[TextFile, ExpectedColumns], Source]
    is_text: bool = True


_DELIMITED = TextFormat(
    name="delimited text",
    endings=(".csv", ".tsv"),
    recognises=lambda file: True,  # So it must be tried last.
    open=delimited.open_delimited,
)

#: The binary formats are tried first, and each kind in this order.
FORMATS: tuple[BinaryFormat | TextFormat, ...] = (
    BinaryFormat(
        name="Parquet",
        endings=(".parquet",),
        signatures=(b"PAR1",),
        open=frames.open_parquet,
    ),
    BinaryFormat(
        name="Arrow file",
        endings=(".arrow", ".feather"),
        signatures=(b"ARROW1",),
        open=frames.open_arrow_file,
    ),
    BinaryFormat(
        name="Arrow stream",
        endings=(".arrow",),
        signatures=(b"\xff\xff\xff\xff",),
        open=frames.open_arrow_stream,
    ),
    BinaryFormat(
        name="workbook",
        endings=(".xlsx", ".xls", ".ods"),
        signatures=(b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
        open=workbook.open_workbook,
        is_text=True,
    ),
    TextFormat(
        name="JSON array",
        endings=(".json",),
        recognises=json_records.is_json_array,
        open=json_records.open_json_array,
    ),
    TextFormat(
        name="JSON Lines",
        endings=(".jsonl", ".json"),
        recognises=json_records.is_json_lines,
        open=json_records.open_json_lines,
    ),
    TextFormat(
        name="ARFF",
        endings=(".arff",),
        recognises=arff.is_arff,
        open=lambda file, _expected: arff.open_arff(file),
    ),
    _DELIMITED,
)

# A file of any format may be packed.
_PACKED_ENDINGS = (".gz", ".zst")

# Vowpal Wabbit's formats hold logs alone. `logs.sources.vowpal` reads them, as the `open_text` of `open_table`.
_VOWPAL_ENDINGS = (".vw", ".dsjson")

_ENDINGS = {*_PACKED_ENDINGS, *_VOWPAL_ENDINGS}.union(*(entry.endings for entry in FORMATS))
_ANY_ENDING = "|".join(re.escape(ending) for ending in sorted(_ENDINGS))
_LAST_ENDINGS = re.compile(f"({_ANY_ENDING})+$", re.IGNORECASE)


def text_format(file: TextFile) -> TextFormat:
    return next(entry for entry in FORMATS if isinstance(entry, TextFormat) and entry.recognises(file))


def is_delimited(file: TextFile) -> bool:
    return text_format(file) is _DELIMITED


def has_table_ending(path: Path) -> bool:
    """Whether a file is named like a table or a log, packed or not."""
    return path.suffix.lower() in _ENDINGS


def without_endings(name: str) -> str:
    """A file's name without the endings of its format and its packing.

    >>> without_endings("day.1.CSV.gz")
    'day.1'
    """
    return _LAST_ENDINGS.sub("", name)


def may_be_text(path: Path) -> bool:
    """Whether a file may be read as text, as far as its name tells."""
    for entry in FORMATS:
        if path.suffix.lower() in entry.endings:
            return entry.is_text
    return True
