"""CSV, TSV and JSON Lines. Every cell is read as text, so no type is guessed.

polars reads a file that has one row on each line. Anything else is walked line by line, which keeps the
line numbers right and lets no row vanish into a stray quote.
"""

import contextlib
import csv
import itertools
import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.source import Rows, Source, normalise
from dcips_jax.tables.text import TextFile, reading

_SEPARATORS = ",;\t|"
_HEADER_LINES = 100
_LONGEST_CELL = 2**24
_BLANK = " \t\n\xa0\x1a\ufeff"  # Old Windows programs end a file with 0x1a.

Record = tuple[int, Sequence[Any]]


def open_text_table(file: TextFile, expected: Collection[str]) -> Source:
    """Open a text table. The header is the early line that has the most of the `expected` names."""
    with file.open() as stream:
        head = list(itertools.islice(iter(lambda: stream.readline(_LONGEST_CELL), ""), _HEADER_LINES))
    start = "".join(head).lstrip(_BLANK)
    if not start:
        raise InputError(f"{file.path} is empty; it needs a header and at least one row.")
    if "\0" in start.partition("\n")[0]:
        raise InputError(f"{file.path} is not text; save it as CSV, TSV, JSON Lines or Parquet.")
    if start[0] == "[" and start[1:].lstrip().startswith("{"):
        raise InputError(f"{file.path} is one JSON array; save it as JSON Lines, one object on each line.")
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    is_json = start[0] == "{" or any(line.startswith('{"') and line.rstrip().endswith("}") for line in head[:2])
    return _open_json_lines(file) if is_json else _open_csv(file, head, expected)


def _open_csv(file: TextFile, head: list[str], expected: Collection[str]) -> Source:
    wanted = {normalise(name) for name in expected}
    candidates = []
    for separator in _SEPARATORS:
        for index in range(len(head)):
            reader = csv.reader(head[index:], delimiter=separator, skipinitialspace=True)
            with contextlib.suppress(csv.Error):
                cells = [cell.strip() for cell in next(reader)]
                known = len(wanted.intersection(map(normalise, cells)))
                candidates.append(((known, sum(map(bool, cells)), -index), separator, index + reader.line_num, cells))
    _, separator, header_end, header = max(candidates)

    def walk(indices: list[int]) -> Iterator[Record]:
        width = max(index for index, name in enumerate(header) if name) + 1
        with file.open() as stream:
            lines = itertools.islice(stream, header_end, None)
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
            line = header_end + 1
            try:
                for cells in reader:
                    if len(cells) > len(header) and "".join(cells[width:]).strip(_BLANK):
                        raise InputError(
                            f"{file.path}, line {line}: {len(cells)} cells under a header of {width}. "
                            f"Put quotes around values that contain {separator!r}."
                        )
                    if "".join(cells).strip(_BLANK):
                        yield line, [cells[index] if index < len(cells) else None for index in indices]
                    line = header_end + reader.line_num + 1
            except csv.Error as error:
                raise InputError(f"{file.path}, line {line}: {error}. Check that its quotes pair up.") from None

    def read(columns: list[str]) -> Rows:
        indices = [header.index(column) for column in columns]
        # One column more than the header catches rows with too many cells.
        scan = pl.scan_csv(
            file.path,
            separator=separator,
            has_header=False,
            skip_lines=header_end,
            schema={f"column_{index}": pl.String for index in range(len(header) + 1)},
            missing_columns="insert",
            glob=False,
        )
        picked = [pl.nth(index).alias(column) for index, column in zip(indices, columns, strict=True)]
        picked[0] = pl.when(pl.nth(len(header)).is_null()).then(picked[0]).alias(columns[0])
        return _read(file, header_end, scan.select(picked), columns, walk(indices))

    return Source(str(file.path), header, read)


def _open_json_lines(file: TextFile) -> Source:
    def objects() -> Iterator[tuple[int, dict[str, Any]]]:
        with file.open() as stream:
            for line, text in enumerate(stream, 1):
                if text := text.strip(_BLANK):
                    try:
                        record = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
                    except (ValueError, RecursionError):
                        record = None
                    if not isinstance(record, dict):
                        raise InputError(f"{file.path}, line {line}: not a JSON object. Put one on each line.")
                    yield line, record

    def read(columns: list[str]) -> Rows:
        scan = pl.scan_ndjson(file.path, schema=dict.fromkeys(columns, pl.String))
        walk = (
            (line, [None if (value := record.get(column)) is None else str(value) for column in columns])
            for line, record in objects()
        )
        return _read(file, 0, scan, columns, walk)

    names = dict.fromkeys(name for _, record in itertools.islice(objects(), 1000) for name in record)
    return Source(str(file.path), list(names), read)


def _read(file: TextFile, skipped: int, scan: pl.LazyFrame, columns: list[str], walk: Iterable[Record]) -> Rows:
    if file.plain_lines is not None:
        with contextlib.suppress(pl.exceptions.PolarsError, OSError):
            frame = scan.collect()
            doubtful = pl.all().str.contains(r'^\s*("|$)').fill_null(True)
            if len(frame) == file.plain_lines - skipped and not frame.select(pl.any_horizontal(doubtful).any()).item():
                return Rows(str(file.path), frame, "line", range(skipped + 1, file.plain_lines + 1))
    schema = dict.fromkeys(columns, pl.String)
    frames, lines = [pl.DataFrame(schema=schema)], [pl.Series(dtype=pl.Int64)]
    with reading(file.path):
        records = iter(walk)
        while batch := list(itertools.islice(records, 10_000)):
            numbers, cells = zip(*batch, strict=True)
            frames.append(pl.DataFrame(list(zip(*cells, strict=True)), schema=schema, orient="col"))
            lines.append(pl.Series(numbers))
    return Rows(str(file.path), pl.concat(frames), "line", pl.concat(lines).to_numpy())
