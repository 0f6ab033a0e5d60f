"""CSV, TSV and JSON Lines. Every cell is read as text, so no type is guessed.

polars reads a file that has one row on each line. Anything else is walked line by line, which keeps the
line numbers right and lets no row vanish into a stray quote.
"""

import contextlib
import csv
import itertools
import json
import logging
import re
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
_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d(e[+-]?\d+)?%?\s*")

Record = tuple[int, Sequence[Any]]


def open_text_table(file: TextFile, expected: Collection[str]) -> Source:
    """Open a text table. The `expected` column names tell its header from a title."""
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


def _find_header(head: list[str], expected: Collection[str]) -> tuple[str, int, list[str]]:
    """The separator, the header's last line, and its names.

    The header is the first line with two of the expected names, or else the widest with one.
    """
    wanted, candidates = {normalise(name) for name in expected}, []
    for separator, index in itertools.product(_SEPARATORS, range(len(head))):
        reader = csv.reader(head[index:], delimiter=separator, skipinitialspace=True)
        with contextlib.suppress(csv.Error):
            cells = [cell.strip() for cell in next(reader)]
            known = len(wanted.intersection(map(normalise, cells)))
            rank = (2, -index, known) if known >= 2 else (known, sum(map(bool, cells)), -index)
            candidates.append((rank, separator, index + reader.line_num, cells))
    return max(candidates)[1:]


def _open_csv(file: TextFile, head: list[str], expected: Collection[str]) -> Source:
    separator, header_end, header = _find_header(head, expected)
    width = max((index + 1 for index, name in enumerate(header) if name), default=1)

    def walk(indices: list[int]) -> Iterator[Record]:
        with file.open() as stream:
            lines = itertools.islice(stream, header_end, None)
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
            line, short, first_short = header_end + 1, 0, 0
            try:
                for cells in reader:
                    if "".join(cells[width:]).strip(_BLANK):
                        raise InputError(
                            f"{file.path}, line {line}: {len(cells)} cells under a header of {width}. "
                            f"Name every column, and put quotes around values that contain {separator!r}."
                        )
                    if "".join(cells).strip(_BLANK):
                        if len(cells) < width:
                            short, first_short = short + 1, first_short or line
                        yield line, [cells[index] if index < len(cells) else None for index in indices]
                    line = header_end + reader.line_num + 1
            except csv.Error as error:
                raise InputError(f"{file.path}, line {line}: {error}. Check that its quotes pair up.") from None
        if short:
            logging.getLogger(__name__).warning(
                f"Warning: {file.path}, line {first_short}: fewer cells than the header has names; {short:,} such in "
                "all. Check that no value was cut off, or moved to another column."
            )

    def read(columns: list[str]) -> Rows:
        for line, cells in enumerate(csv.reader(head[: header_end - 1], delimiter=separator), 1):
            if len(cells) >= width and sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2:
                raise InputError(f"{file.path}, line {line}: a row of data above the header. Move the header up.")
        indices = [header.index(column) for column in columns]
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
        # A row that may be too short or too long becomes a missing value, which sends the file to `walk`.
        regular = pl.nth(width - 1).is_not_null() & pl.all_horizontal(pl.nth(range(width, len(header) + 1)).is_null())
        picked[0] = pl.when(regular).then(picked[0]).alias(columns[0])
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
