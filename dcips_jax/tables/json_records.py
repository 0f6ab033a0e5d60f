"""JSON Lines, and one JSON array of objects. Nested fields go by dotted names; the others are never decoded."""

import contextlib
import json
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.source import CHUNK_ROWS, EXACT_IN_FLOATS, Chunk, ExpectedColumns, Origin, Source
from dcips_jax.tables.text import BLANK, FALLBACK, TextFile

MAX_ARRAY_BYTES = 2**30
MAX_NAME_DEPTH = 8  # Fields that are nested deeper have no name, and are skipped.
_SAMPLED_RECORDS = 1000

Path = tuple[str, ...]


class Batch(NamedTuple):
    records: Sequence[Any]  # Undecoded.
    origin: Origin
    complete: bool

    def head(self, most: int | None) -> "Batch":
        if most is None or most >= len(self.records):
            return self
        records = [self.records[index] for index in range(most)]
        return Batch(records, self.origin._replace(numbers=self.origin.numbers[:most]), complete=False)


Batches = Callable[[], Iterator[Batch]]


class _Lines(Sequence[bytes]):
    """A chunk's lines, which can be decoded together without being cut apart."""

    def __init__(self, content: bytes) -> None:
        self.content, self._bytes = content, np.frombuffer(content, np.uint8)
        breaks = np.flatnonzero(self._bytes[:-1] == ord("\n"))
        self._starts, self._ends = np.append(0, breaks + 1), np.append(breaks, len(content) - content.endswith(b"\n"))

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        return self.content[self._starts[index] : self._ends[index]]

    def are_objects(self) -> bool:
        first, last = self._bytes[self._starts], self._bytes[self._ends - 1]
        return bool((first == ord("{")).all() and (last == ord("}")).all())


def is_json_array(file: TextFile) -> bool:
    """Whether it starts as an array of objects, or is an empty array."""
    return re.match(r"\[\s*(\{|\]\s*$)", file.start) is not None


def is_json_lines(file: TextFile) -> bool:
    """Whether it starts with an object, or has one under a damaged first line."""
    if file.start.startswith("{"):
        return True
    return any(line.startswith('{"') and line.rstrip().endswith("}") for line in file.head[:2])


def open_json_array(file: TextFile, expected: ExpectedColumns) -> Source:
    return _open_json(file, array_batches(file))


def open_json_lines(file: TextFile, expected: ExpectedColumns) -> Source:
    if re.match(r"\{\s*\n", file.start):
        raise InputError(
            f"{file.name} is one JSON object on many lines; save an array of rows, or one row on each line."
        )
    return _open_json(file, line_batches(file))


def _open_json(file: TextFile, batches: Batches) -> Source:
    paths = field_paths(batches)

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        for batch in batches():
            batch = batch.head(most)
            values = pick(batch, [paths[column] for column in columns])
            yield Chunk(pl.DataFrame(list(map(as_series, columns, values))), [batch.origin], batch.complete)

    return Source(file.name, list(paths), read, is_text=True, nested={x for x, path in paths.items() if len(path) > 1})


def line_batches(file: TextFile, mend: Callable[[bytes], bytes] | None = None) -> Batches:
    """`mend` may replace a line, in a chunk where not every line is an object."""

    def batches() -> Iterator[Batch]:
        for chunk in file.chunks():
            lines: Any = _Lines(chunk.content)
            numbers: Any = range(chunk.first_line, chunk.first_line + len(lines))
            if not lines.are_objects():
                lines = [line.decode().strip(BLANK).encode() for line in chunk.lines()]
                numbers = np.array(numbers)[list(map(bool, lines))]
                lines = [mend(line) if mend else line for line in lines if line]
            yield Batch(lines, Origin(file.name, "line", numbers), chunk.complete)

    return batches


def array_batches(file: TextFile) -> Batches:
    content = bytearray()
    for piece in file.utf8_pieces():
        content += piece
        if len(content) > MAX_ARRAY_BYTES:
            raise InputError(
                f"{file.name} is one JSON array of over {MAX_ARRAY_BYTES:,} bytes, the limit; save it as JSON Lines."
            )
    text = content.decode(errors=FALLBACK).strip(BLANK + "\r")
    try:
        try:
            records: list[Any] = msgspec.json.decode(text, type=list[msgspec.Raw])
        except msgspec.DecodeError:  # Python writes NaN, which strict JSON lacks, and its parser names the line.
            records = [json.dumps(record).encode() for record in json.loads(text)]
    except (ValueError, RecursionError) as error:
        problem = (
            f", line {error.lineno}: {error.msg}" if isinstance(error, json.JSONDecodeError) else ": too deeply nested"
        )
        raise InputError(f"{file.name}{problem}. It starts as a JSON array; check that it is complete.") from None

    def batches() -> Iterator[Batch]:
        for start in range(0, len(records), CHUNK_ROWS):
            some = records[start : start + CHUNK_ROWS]
            yield Batch(
                some, Origin(file.name, "record", range(start + 1, start + 1 + len(some))), len(some) == len(records)
            )

    return batches


def field_paths(batches: Batches) -> dict[str, Path]:
    """The fields of the first thousand records, by name."""
    paths: dict[str, Path] = {}

    def visit(record: dict[str, Any], parents: Path) -> None:
        for key, value in record.items():
            path = (*parents, key)
            if not parents or ".".join(path) not in paths:
                paths[".".join(path)] = path
            if isinstance(value, dict) and len(path) < MAX_NAME_DEPTH:
                visit(value, path)

    with contextlib.closing(batches()) as found:  # type: ignore[type-var]
        batch = next((batch for batch in found if batch.records), None)
        for index in range(min(len(batch.records), _SAMPLED_RECORDS)) if batch else ():
            visit(decode_whole(batch, index), ())  # type: ignore[arg-type]
    return paths


def pick(batch: Batch, paths: Sequence[Path]) -> list[list[Any]]:
    """For each path, its value in every record, or None."""
    keys = list(dict.fromkeys(path[0] for path in paths))
    fields = {f"field_{index}": key for index, key in enumerate(keys)}
    try:
        wanted = msgspec.defstruct("Wanted", [(field, Any, None) for field in fields], rename=fields, gc=False)
        records = _decode_strictly(msgspec.json.Decoder(wanted), batch.records)
        tops = {key: list(map(operator.attrgetter(field), records)) for field, key in fields.items()}
    except (ValueError, msgspec.DecodeError, RecursionError):
        whole = (decode_whole(batch, index) for index in range(len(batch.records)))
        rows = [[record.get(key) for key in keys] for record in whole]
        tops = {key: [row[index] for row in rows] for index, key in enumerate(keys)}

    def follow(path: Path) -> list[Any]:
        values = tops[path[0]]
        for key in path[1:]:
            values = [value.get(key) if isinstance(value, dict) else None for value in values]
        return values

    return list(map(follow, paths))


def _decode_strictly(decoder: msgspec.json.Decoder, records: Sequence[Any]) -> list[Any]:
    if isinstance(records, _Lines) and len(decoded := decoder.decode_lines(records.content)) == len(records):
        return decoded
    return list(map(decoder.decode, records))


def decode_whole(batch: Batch, index: int) -> dict[str, Any]:
    place = batch.origin.place(index)
    try:
        record = json.loads(bytes(batch.records[index]).decode())
    except RecursionError:
        raise InputError(f"{place}: nested too deeply; at least 200 levels are read. Flatten it.") from None
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{place}: not a JSON object. Put a whole one on each line; if it is cut off, copy it again.")
    return record


def as_series(name: str, values: list[Any]) -> pl.Series:
    """Numbers, lists of numbers, or else text, which also keeps every digit of long ids."""
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pl.Series(name, dtype=pl.Float64).extend_constant(None, len(values))
    with contextlib.suppress(TypeError, OverflowError, ValueError, pl.exceptions.PolarsError):
        if kinds == {int}:
            return pl.Series(name, values, pl.Int64)
        if kinds <= {int, float}:
            numbers = pl.Series(name, values, pl.Float64)
            if int not in kinds or not (numbers.abs() >= EXACT_IN_FLOATS).any():
                return numbers
        if kinds == {list} and all(type(entry) in (int, float) for value in values for entry in value or ()):
            return pl.Series(name, values, pl.List(pl.Float64))
        if kinds == {str}:
            return pl.Series(name, values, pl.String)
    return pl.Series(name, [None if value is None else _text(value) for value in values], pl.String)


def _text(value: Any) -> str:
    try:
        return (value if isinstance(value, str) else json.dumps(value)).encode(errors="replace").decode()
    except RecursionError:
        return "{...}"
