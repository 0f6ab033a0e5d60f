"""Typed tables: Parquet, Arrow, data frames and mappings of arrays."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.appended import arrow_streams, refuse_joined_files
from dcips_jax.tables.files import File
from dcips_jax.tables.json_records import MAX_NAME_DEPTH
from dcips_jax.tables.source import CHUNK_ROWS, EXACT_IN_FLOATS, Chunk, ExpectedColumns, Origin, Source


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"Cannot read {name}: {str(error).partition(chr(10))[0]}. Is it complete?") from None


def open_parquet(file: File, expected: ExpectedColumns) -> Source:
    with _explained(file.name):
        refuse_joined_files(file)
        frame = pl.scan_parquet(file.path, glob=False, hive_partitioning=False)
    return open_frame(frame, file)


def open_arrow_file(file: File, expected: ExpectedColumns) -> Source:
    with _explained(file.name):
        refuse_joined_files(file)
        frame = pl.scan_ipc(file.path, glob=False, hive_partitioning=False)
    return open_frame(frame, file)


def open_arrow_stream(file: File, expected: ExpectedColumns) -> Source:
    with _explained(file.name):
        frames = [pl.read_ipc_stream(stream) for stream in arrow_streams(file)]
        frame = pl.concat(frames, how="diagonal")
    return open_frame(frame.lazy(), file)


def open_frame(frame: pl.LazyFrame, origin: File | str) -> Source:
    """A temporary file lives as long as the source that has it as its `origin`."""

    def name() -> str:
        return origin if isinstance(origin, str) else origin.name

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        start, chosen = 1, frame.select(fields[column].alias(column) for column in columns)
        with _explained(name()):
            if most is not None:
                chunk = chosen.head(most).collect()
                yield Chunk(chunk, [Origin(name(), "row", range(1, 1 + len(chunk)))])
                return
            total = frame.select(pl.len()).collect().item()
            for chunk in chosen.collect_batches(chunk_size=CHUNK_ROWS) if total > CHUNK_ROWS else [chosen.collect()]:
                yield Chunk(chunk, [Origin(name(), "row", range(start, start + len(chunk)))], len(chunk) == total)
                start += len(chunk)

    with _explained(name()):
        schema = frame.collect_schema()
    fields = {column: pl.nth(index) for index, column in enumerate(schema)}
    for column, kind in schema.items():
        fields = dict(_nested(column, fields[column], kind, 1)) | fields
    return Source(
        name(), sorted(fields, key=lambda column: column not in schema), read, nested=fields.keys() - schema.keys()
    )


def _nested(name: str, column: pl.Expr, kind: Any, depth: int) -> Iterator[tuple[str, pl.Expr]]:
    for index, field in enumerate(kind.fields if isinstance(kind, pl.Struct) and depth < MAX_NAME_DEPTH else ()):
        yield f"{name}.{field.name}", column.struct[index]
        yield from _nested(f"{name}.{field.name}", column.struct[index], field.dtype, depth + 1)


def open_mapping(table: Any, name: str) -> Source:
    """A dict of arrays or a pandas frame, a column at a time, so that pandas needs no Arrow."""
    keys = [key for key in table if table[key] is not None]
    names = [str(key) for key in keys]

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        series = [_series(name, column, _head(table[keys[names.index(column)]], most)) for column in columns]
        if len({len(column) for column in series}) > 1:
            lengths = ", ".join(f"{column.name} has {len(column):,}" for column in series)
            raise InputError(f"{name} has columns of different lengths: {lengths}. Give one entry a row.")
        frame = pl.DataFrame(series)
        for start in range(0, len(frame), CHUNK_ROWS):
            chunk = frame[start : start + CHUNK_ROWS]
            yield Chunk(
                chunk, [Origin(name, "row", range(start + 1, start + 1 + len(chunk)))], len(chunk) == len(frame)
            )

    lengths = {str(key): _length(table[key]) for key in keys}
    cubes = [str(key) for key in keys if getattr(table[key], "ndim", 1) > 2]
    return Source(name, names, read, lengths=lengths, flawed=cubes)


def _head(values: Any, most: int | None) -> Any:
    if most is None or not hasattr(values, "__getitem__"):
        return values
    return getattr(values, "iloc", values)[:most]


def _length(values: Any) -> int | None:
    with contextlib.suppress(TypeError):
        return None if isinstance(values, str | Mapping) else len(values)
    return None


def _series(name: str, column: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(column)
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.fromiter(values, object)
    if array.ndim == 2 and array.dtype.kind in "biuf":
        return pl.Series(column, array.astype(float)).arr.to_list()
    if array.ndim != 1:
        raise InputError(f"{name}, column {column!r} has shape {array.shape}; give one value a row.")
    if np.ma.is_masked(values):
        array = np.array(values.tolist(), object)
    if isinstance(values, list | tuple) and array.dtype.kind == "f" and (np.abs(array) >= EXACT_IN_FLOATS).any():
        array = np.array(values, object)
    if array.dtype.kind in "biuf":
        return pl.Series(column, array)
    if len(array) and isinstance(array[0], list | tuple | np.ndarray):
        with contextlib.suppress(TypeError, ValueError):
            return pl.Series(column, [list(map(float, entry)) for entry in array], pl.List(pl.Float64))
    texts = map(str, array.tolist())
    return pl.Series(column, [None if text in ("None", "nan", "<NA>") else text for text in texts], pl.String)
