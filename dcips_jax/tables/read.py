"""Open a file, a data frame or a mapping of arrays as a `Source`."""

import contextlib
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.delimited import open_text_table
from dcips_jax.tables.source import Rows, Source
from dcips_jax.tables.text import inspect_text, is_gzip, open_bytes, reading


def open_table(table: Any, label: str, expected: Collection[str], encoding: str | None = None) -> Source:
    """A file's format is told from its content. `label` names a table that is not a file in messages."""
    if isinstance(table, str | os.PathLike):
        path = Path(table)
        with reading(path):
            with open_bytes(path) as file:
                magic = file.read(4)
                packed = magic + file.read() if magic == b"PAR1" and is_gzip(path) else None
            if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                raise InputError(f"{path} is a workbook or a zip archive; export the table as CSV.")
            if magic == b"PAR1":
                return _open_lazy(pl.scan_parquet(packed or path, glob=False), str(path))
            return open_text_table(inspect_text(path, encoding), expected)
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        return _open_lazy(table.lazy(), label)
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        return _open_mapping(table, label)
    raise InputError(
        f"{label} is a {type(table).__name__}; give a file, a data frame, a dict of columns, or two arrays "
        "as separate arguments: evaluate(rewards, weights)."
    )


def _open_lazy(frame: pl.LazyFrame, name: str) -> Source:
    @contextlib.contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"Cannot read {name}: {str(error).splitlines()[0]}. Is it complete?") from None

    def read(columns: list[str]) -> Rows:
        with explained():
            rows = frame.select(pl.nth(names.index(column)) for column in columns).collect()
        return Rows(name, rows, "row", range(1, len(rows) + 1))

    with explained():
        names = frame.collect_schema().names()
    return Source(name, names, read)


def _open_mapping(table: Any, name: str) -> Source:
    """A dict of arrays or a pandas frame, a column at a time, so that pandas needs no Arrow."""
    keys = [key for key in table if table[key] is not None]
    names = [str(key) for key in keys]

    def read(columns: list[str]) -> Rows:
        series = [_series(name, column, table[keys[names.index(column)]]) for column in columns]
        if len({len(column) for column in series}) > 1:
            lengths = ", ".join(f"{column.name} has {len(column):,}" for column in series)
            raise InputError(f"{name} has columns of different lengths: {lengths}. Give one entry a row.")
        return Rows(name, pl.DataFrame(series), "row", range(1, len(series[0]) + 1))

    return Source(name, names, read)


def _series(name: str, column: str, values: Any) -> pl.Series:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}, column {column!r} holds lists; give one value a row.") from None
    if array.ndim != 1:
        raise InputError(f"{name}, column {column!r} has shape {array.shape}; give one value a row.")
    if np.ma.is_masked(values):
        array = np.array(values.tolist(), object)
    if array.dtype.kind in "biuf":
        return pl.Series(column, array)
    texts = map(str, array.tolist())
    return pl.Series(column, [None if text in ("None", "nan", "<NA>") else text for text in texts], pl.String)
