"""Tables whose columns have types: Parquet, Arrow, data frames and mappings of arrays."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import cast

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.appended import ARROW_SEAM, PARQUET_SEAM, arrow_streams, refuse_joined_files
from dcips_jax.tables.chunks import CHUNK_ROWS, Chunk, Origin
from dcips_jax.tables.files import File
from dcips_jax.tables.json_records import MAX_NAME_DEPTH
from dcips_jax.tables.numbers import EXACT_IN_FLOATS
from dcips_jax.tables.source import ExpectedColumns, Source

_NUMERIC_KINDS = "biuf"  # NumPy's codes for truth values, integers with and without a sign, and floats.
_MISSING = ("None", "nan", "<NA>")  # How Python, NumPy and pandas print a missing value.


def open_parquet(file: File, expected: ExpectedColumns) -> Source:
    with _explained(file.name):
        refuse_joined_files(file, PARQUET_SEAM)
        frame = pl.scan_parquet(file.path, glob=False, hive_partitioning=False)
    return open_frame(frame, file.name, file)


def open_arrow_file(file: File, expected: ExpectedColumns) -> Source:
    with _explained(file.name):
        refuse_joined_files(file, ARROW_SEAM)
        frame = pl.scan_ipc(file.path, glob=False, hive_partitioning=False)
    return open_frame(frame, file.name, file)


def open_arrow_stream(file: File, expected: ExpectedColumns) -> Source:
    with _explained(file.name):
        frames = [pl.read_ipc_stream(stream) for stream in arrow_streams(file)]
        frame = pl.concat(frames, how="diagonal")
    return open_frame(frame.lazy(), file.name, file)


def open_frame(frame: pl.LazyFrame, name: str, file: File | None = None) -> Source:
    """Open a polars frame, which may scan a `file`. A field of a struct is a column too, with a dotted name."""
    with _explained(name):
        schema = frame.collect_schema()

    # A column wins over a field of the same name, and an earlier column's field over a later one's.
    stored = {column: pl.nth(index) for index, column in enumerate(schema)}
    nested: dict[str, pl.Expr] = {}
    for column, kind in schema.items():
        nested = dict(_struct_fields(column, stored[column], kind, depth=1)) | nested
    expressions = nested | stored
    fields = [column for column in nested if column not in stored]

    reader = _FrameReader(name=name, frame=frame, expressions=expressions, file=file)
    return Source(name=name, columns=[*stored, *fields], chunks=reader.read, nested=set(fields))


@dataclasses.dataclass(frozen=True, eq=False)
class _FrameReader:
    name: str
    frame: pl.LazyFrame
    expressions: Mapping[str, pl.Expr]  # By column.
    file: File | None  # It is held since a temporary file is deleted with the last reference to it.

    def read(self, columns: list[str], most: int | None) -> Iterator[Chunk]:
        chosen = self.frame.select(self.expressions[column].alias(column) for column in columns)
        with _explained(self.name):
            if most is not None:
                yield _chunk(self.name, chosen.head(most).collect(), skipped=0, complete=False)
                return

            total = self.frame.select(pl.len()).collect().item()
            frames = chosen.collect_batches(chunk_size=CHUNK_ROWS) if total > CHUNK_ROWS else [chosen.collect()]
            skipped = 0
            for frame in frames:
                yield _chunk(self.name, frame, skipped, complete=len(frame) == total)
                skipped += len(frame)


def open_mapping(table: Mapping[object, object], name: str) -> Source:
    """Open a dict of arrays or a pandas frame. It is converted a column at a time, so that pandas needs no Arrow."""
    keys = [key for key in table if table[key] is not None]
    names = [str(key) for key in keys]

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        series = []
        for column in columns:
            values = table[keys[names.index(column)]]
            series.append(_as_series(name, column, _head(values, most)))
        _check_same_length(name, series)

        whole = pl.DataFrame(dict(zip(columns, series, strict=True)))  # From a list, polars would rename a column "".
        for skipped in range(0, len(whole), CHUNK_ROWS):
            frame = whole.slice(skipped, CHUNK_ROWS)
            yield _chunk(name, frame, skipped, complete=len(frame) == len(whole))

    lengths = {str(key): _length(table[key]) for key in keys}
    with_too_many_axes = [str(key) for key in keys if getattr(table[key], "ndim", 1) > 2]
    return Source(name=name, columns=names, chunks=read, lengths=lengths, flawed=with_too_many_axes)


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn the errors of polars into messages."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        first_line, _, _ = str(error).partition("\n")
        raise InputError(f"Cannot read {name}: {first_line}. Is it complete?") from None


def _chunk(name: str, frame: pl.DataFrame, skipped: int, complete: bool) -> Chunk:
    origin = Origin.after(name, "row", skipped=skipped, rows=len(frame))
    return Chunk(frame=frame, origins=[origin], complete=complete)


def _struct_fields(name: str, column: pl.Expr, kind: object, depth: int) -> Iterator[tuple[str, pl.Expr]]:
    """The dotted name and the expression of each field in a column, at any level."""
    if not isinstance(kind, pl.Struct) or depth >= MAX_NAME_DEPTH:
        return
    for index, field in enumerate(kind.fields):
        dotted = f"{name}.{field.name}"
        values = column.struct[index]
        yield dotted, values
        yield from _struct_fields(dotted, values, field.dtype, depth + 1)


def _check_same_length(name: str, series: list[pl.Series]) -> None:
    if len({len(column) for column in series}) > 1:
        lengths = ", ".join(f"{column.name} has {len(column):,}" for column in series)
        raise InputError(f"{name} has columns of different lengths: {lengths}. Give one entry a row.")


def _head(values: object, most: int | None) -> object:
    by_position = getattr(values, "iloc", values)  # pandas would slice by label.
    if most is None or not hasattr(by_position, "__getitem__"):
        return values
    return by_position[:most]


def _length(values: object) -> int | None:
    """The number of rows, or None for a value that is no column."""
    if isinstance(values, str | Mapping) or not isinstance(values, Sized):
        return None
    try:
        return len(values)
    except TypeError:  # It is an array with no axis.
        return None


def _as_series(name: str, column: str, values: object) -> pl.Series:
    """A user's column as numbers, as lists of numbers, or else as text."""
    if isinstance(values, pl.Series):
        return values.alias(column)
    try:
        array = np.asarray(values)
    except ValueError:  # Its rows differ in length.
        array = np.fromiter(cast(Iterable[object], values), object)

    if array.ndim == 2 and array.dtype.kind in _NUMERIC_KINDS:
        return pl.Series(column, array.astype(float)).arr.to_list()
    if array.ndim != 1:
        raise InputError(f"{name}, column {column!r} has shape {array.shape}; give one value a row.")

    # `asarray` drops a mask, and turns long ids into floats if there is one float among them.
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        array = np.array(values.tolist(), object)
    if isinstance(values, list | tuple) and _may_have_lost_digits(array):
        array = np.array(values, object)

    if array.dtype.kind in _NUMERIC_KINDS:
        return pl.Series(column, array)

    if len(array) and isinstance(array[0], list | tuple | np.ndarray):
        with contextlib.suppress(TypeError, ValueError):
            vectors = [list(map(float, entry)) for entry in array]
            return pl.Series(column, vectors, pl.List(pl.Float64))

    texts = map(str, array.tolist())
    return pl.Series(column, [None if text in _MISSING else text for text in texts], pl.String)


def _may_have_lost_digits(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and bool((np.abs(array) >= EXACT_IN_FLOATS).any())
