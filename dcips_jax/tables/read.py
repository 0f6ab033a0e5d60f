"""Open a file, a data frame or a mapping of arrays as a `Source`. A file's format is told from its content."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, cast

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.files import File, open_file
from dcips_jax.tables.formats import FORMATS, BinaryFormat, text_format
from dcips_jax.tables.frames import open_frame, open_mapping
from dcips_jax.tables.source import ExpectedColumns, Source
from dcips_jax.tables.text import START_BYTES, TextFile

#: Opens a text file as a further format, or else as a plain table, by calling its second argument.
TextOpener = Callable[[TextFile, Callable[[], Source]], Source]

_EXPORT = "export the log as CSV or Parquet"


class _Unreadable(NamedTuple):
    """A kind of file that people give by mistake."""

    start: bytes  # A pattern for its first bytes.
    kind: str
    remedy: str = _EXPORT


_UNREADABLE = (
    _Unreadable(start=rb"BZh[1-9]1AY", kind="packed with bzip2", remedy="pipe it in: bzcat FILE | dcips evaluate -"),
    _Unreadable(start=rb"\xfd7zXZ\x00", kind="packed with xz", remedy="pipe it in: xzcat FILE | dcips evaluate -"),
    _Unreadable(
        start=rb"\x04\x22\x4d\x18", kind="packed with lz4", remedy="pipe it in: lz4cat FILE | dcips evaluate -"
    ),
    _Unreadable(start=rb"\x1f\x8b|\x28\xb5\x2f\xfd", kind="packed twice", remedy="unpack it once"),
    _Unreadable(
        start=rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ]",
        kind="an archive of files",
        remedy="extract it, and give the folder",
    ),
    _Unreadable(start=rb"SQLite format 3", kind="an SQLite database"),
    _Unreadable(start=rb"(?s:.{8})DUCK", kind="a DuckDB database"),
    _Unreadable(start=rb"Obj\x01", kind="an Avro file"),
    _Unreadable(start=rb"ORC[\x00-\x1f]", kind="an ORC file"),
    _Unreadable(start=rb"\x89HDF", kind="an HDF5 file"),
    _Unreadable(
        start=rb"\x93NUMPY",
        kind="a NumPy array",
        remedy="load it in Python, and call evaluate(rewards, weights)",
    ),
    _Unreadable(
        start=rb"\x80[\x02-\x05]",
        kind="a Python pickle",
        remedy="load it in Python if you trust it, and pass the frame to evaluate",
    ),
    _Unreadable(start=rb"%PDF|\x89PNG|\xff\xd8\xff", kind="a document or a picture", remedy="give the log itself"),
    _Unreadable(
        start=rb"version https://git-lfs",
        kind="a Git LFS pointer",
        remedy="fetch the real file with git lfs pull",
    ),
    _Unreadable(
        start=rb"(?i:\s*<(!doctype|html|\?xml))",
        kind="a web page or XML",
        remedy=f"download the raw file, or {_EXPORT}",
    ),
)


def open_table(
    table: object,
    label: str,
    expected: ExpectedColumns,
    encoding: str | None = None,
    open_text: TextOpener | None = None,
) -> Source:
    """Open whatever the user gave as a table, or refuse it.

    Args:
        table: A path, an opened file, a data frame, or a mapping of columns.
        label: What messages call a table that is not a file.
        expected: The names by which its header, or its sheet, is found.
        encoding: The code page of a text file, if the user named one.
        open_text: Gets the first look at a text file.
    """
    if isinstance(table, str | os.PathLike):
        table = open_file(Path(table))
    if isinstance(table, File):
        return _open_by_content(table, expected, encoding, open_text)

    if isinstance(table, pl.DataFrame) and pl.Struct not in table.dtypes:
        table = table.to_dict()  # Its columns are at hand, and need no query.
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        return open_frame(table.lazy(), label)
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
        return open_frame(pl.DataFrame(table).lazy(), label)

    # A pandas frame has all that is used of a mapping.
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        return open_mapping(cast(Mapping[object, object], table), label)

    raise InputError(
        f"{label} is a {type(table).__name__}; give a file, a data frame, a dict of columns, or two arrays "
        "as separate arguments: evaluate(rewards, weights)."
    )


def _open_by_content(
    file: File, expected: ExpectedColumns, encoding: str | None, open_text: TextOpener | None
) -> Source:
    with contextlib.closing(file.pieces(START_BYTES)) as pieces:
        start = next(pieces, b"")

    for entry in FORMATS:
        if isinstance(entry, BinaryFormat) and start.startswith(entry.signatures):
            return entry.open(file.unpacked(), expected)

    for unreadable in _UNREADABLE:
        if re.match(unreadable.start, start):
            raise InputError(f"{file.name} is {unreadable.kind}, which cannot be read; {unreadable.remedy}.")

    text = TextFile(file, encoding)
    first_line, _, _ = text.start.partition("\n")
    if "\0" in first_line:
        raise InputError(f"{file.name} is binary data of a kind that cannot be read; {_EXPORT}.")

    open_plain = functools.partial(_open_plain, text, expected)
    if open_text is None:
        return open_plain()
    return open_text(text, open_plain)


def _open_plain(text: TextFile, expected: ExpectedColumns) -> Source:
    return text_format(text).open(text, expected)
