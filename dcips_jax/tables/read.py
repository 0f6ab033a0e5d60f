"""Open a file, a data frame or a mapping of arrays as a `Source`. A file's format is told from its content."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.delimited import open_delimited
from dcips_jax.tables.files import File, open_file
from dcips_jax.tables.frames import open_columnar, open_frame, open_mapping
from dcips_jax.tables.json_records import open_json
from dcips_jax.tables.source import ExpectedColumns, Source
from dcips_jax.tables.text import BLANK, TextFile
from dcips_jax.tables.workbook import open_workbook

_COLUMNAR = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXPORT = "export the log as CSV or Parquet"
# What a file that we cannot read starts with, what it is, and what to do.
_FOREIGN = (
    (rb"BZh[1-9]1AY", "packed with bzip2", "pipe it in: bzcat FILE | dcips evaluate -"),
    (rb"\xfd7zXZ\x00", "packed with xz", "pipe it in: xzcat FILE | dcips evaluate -"),
    (rb"\x04\x22\x4d\x18", "packed with lz4", "pipe it in: lz4cat FILE | dcips evaluate -"),
    (rb"\x1f\x8b|\x28\xb5\x2f\xfd", "packed twice", "unpack it once"),
    (rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ]", "an archive of files", "extract it, and give the folder"),
    (rb"SQLite format 3", "an SQLite database", _EXPORT),
    (rb"(?s:.{8})DUCK", "a DuckDB database", _EXPORT),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"ORC[\x00-\x1f]", "an ORC file", _EXPORT),
    (rb"\x89HDF", "an HDF5 file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", "load it in Python, and call evaluate(rewards, weights)"),
    (rb"\x80[\x02-\x05]", "a Python pickle", "load it in Python if you trust it, and pass the frame to evaluate"),
    (rb"%PDF|\x89PNG|\xff\xd8\xff", "a document or a picture", "give the log itself"),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the real file with git lfs pull"),
    (rb"(?i:\s*<(!doctype|html|\?xml))", "a web page or XML", "download the raw file, or " + _EXPORT),
)

#: Opens a text file as a further format, or else as a plain table, by calling its second argument.
TextOpener = Callable[[TextFile, Callable[[], Source]], Source]


def open_table(
    table: Any, label: str, expected: ExpectedColumns, encoding: str | None = None, open_text: TextOpener | None = None
) -> Source:
    """`label` names a table that is not a file in messages."""
    if isinstance(table, str | os.PathLike | File):
        return _open_file(table if isinstance(table, File) else open_file(Path(table)), expected, encoding, open_text)
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        return open_frame(table.lazy(), label)
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "schema"):
        return open_frame(pl.DataFrame(table).lazy(), label)
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        return open_mapping(table, label)
    raise InputError(
        f"{label} is a {type(table).__name__}; give a file, a data frame, a dict of columns, or two arrays "
        "as separate arguments: evaluate(rewards, weights)."
    )


def _open_file(file: File, expected: ExpectedColumns, encoding: str | None, open_text: TextOpener | None) -> Source:
    with contextlib.closing(file.pieces(4096)) as pieces:
        head = next(pieces, b"")
    if head.startswith(_COLUMNAR):
        return open_columnar(file.unpacked())
    if head.startswith(_WORKBOOKS):
        return open_workbook(file.unpacked(), expected)
    for pattern, kind, remedy in _FOREIGN:
        if re.match(pattern, head):
            raise InputError(f"{file.name} is {kind}, which cannot be read; {remedy}.")

    text = TextFile(file, encoding)
    with contextlib.closing(text.utf8_pieces()) as pieces:
        start = next(pieces, b"")[:4096].decode(errors="replace").lstrip(BLANK + "\r")
    if "\0" in start.partition("\n")[0]:
        raise InputError(f"{file.name} is binary data of a kind that cannot be read; {_EXPORT}.")
    open_plain = functools.partial(_open_plain, text, start, expected)
    return open_text(text, open_plain) if open_text else open_plain()


def _open_plain(text: TextFile, start: str, expected: ExpectedColumns) -> Source:
    """JSON, or delimited text."""
    if re.match(r"\[\s*(\{|\]\s*$)", start):
        return open_json(text, is_array=True)
    if not "".join(text.head).strip(BLANK):
        raise InputError(f"{text.name} is empty; it needs a header and at least one row.")
    if re.match(r"\{\s*\n", start):
        raise InputError(
            f"{text.name} is one JSON object on many lines; save an array of rows, or one row on each line."
        )
    is_json = start.startswith("{") or any(x.startswith('{"') and x.rstrip().endswith("}") for x in text.head[:2])
    return open_json(text, is_array=False) if is_json else open_delimited(text, expected.names)
