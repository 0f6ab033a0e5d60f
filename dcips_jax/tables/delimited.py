"""CSV and TSV. Every cell is read as text, so no type is guessed.

polars reads chunks that have one row on each line. From the first that does not, the file is walked line by
line, which keeps the line numbers right and lets no row vanish into a stray quote.
"""

import contextlib
import csv
import io
import itertools
import logging
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.source import Chunk, ExpectedColumns, Origin, Source, normalise
from dcips_jax.tables.text import BLANK, MAX_LINE_BYTES, TextChunk, TextFile

_SEPARATORS = ",;\t|"
_HEADER_LINES = 100
_WALKED_ROWS = 2**17
_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d(e[+-]?\d+)?%?\s*")


class Layout(NamedTuple):
    separator: str
    header_end: int  # The header's last line.
    header: list[str]

    @property
    def width(self) -> int:
        return max((index + 1 for index, name in enumerate(self.header) if name), default=1)


def open_delimited(file: TextFile, expected: ExpectedColumns) -> Source:
    if not "".join(file.head).strip(BLANK):
        raise InputError(f"{file.name} is empty; it needs a header and at least one row.")
    return open_cells(file, expected.names, "line")


def open_cells(file: TextFile, expected: Collection[str], unit: str) -> Source:
    """The `expected` column names tell the header from a title."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    head = [line + "\n" for line in file.head[:_HEADER_LINES]]
    layout = _find_header(head, expected)

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        with contextlib.suppress(csv.Error):
            for line, cells in enumerate(csv.reader(head[: layout.header_end - 1], delimiter=layout.separator), 1):
                if len(cells) >= layout.width and sum(bool(_NUMBER.fullmatch(cell[:50])) for cell in cells) >= 2:
                    raise InputError(f"{file.name}, {unit} {line}: a row of data above the header. Move the header up.")
        chunks = _below_header(file, layout)
        for chunk in chunks:
            if (frame := _read_regular(chunk, layout, columns)) is None:
                records = _records(file.name, unit, layout, chunk, chunks, warn=most is None)
                yield from _walk(file.name, unit, layout, columns, chunk, itertools.islice(records, most))
                return
            lines = range(chunk.first_line, chunk.first_line + len(frame))
            yield Chunk(frame, [Origin(file.name, unit, lines)], chunk.is_last and lines[0] == layout.header_end + 1)

    is_known = not set(map(normalise, expected)).isdisjoint(map(normalise, layout.header))
    first_line = next((line for line in head if line.strip(BLANK)), "")
    headless = not is_known and _is_data(first_line) and _is_data(" ".join(layout.header))
    return Source(file.name, layout.header, read, is_text=True, headless=headless)


def _is_data(line: str) -> bool:
    """Several of its words are numbers, and not the 0, 1, 2 by which pandas names columns."""
    words = re.findall(rf'[^\s"{_SEPARATORS}]+', line[:1000])
    numbers = [word for word in words if _NUMBER.fullmatch(word)]
    return len(numbers) >= 2 and words != [str(index) for index in range(len(words))]


def _find_header(head: list[str], expected: Collection[str]) -> Layout:
    """The header is the first line with two of the expected names, or else the widest with one."""
    wanted, candidates = {normalise(name) for name in expected}, []
    for separator, index in itertools.product(_SEPARATORS, range(len(head))):
        reader = csv.reader(head[index:], delimiter=separator, skipinitialspace=True)
        with contextlib.suppress(csv.Error):
            cells = [cell.strip() for cell in next(reader)]
            known = len(wanted.intersection(normalise(cell[:200]) for cell in cells))
            rank = (2, -index, known) if known >= 2 else (known, sum(map(bool, cells)), -index)
            candidates.append((rank, separator, index + reader.line_num, cells))
    return Layout(*max(candidates)[1:]) if candidates else Layout(",", 1, [])


def _below_header(file: TextFile, layout: Layout) -> Iterator[TextChunk]:
    for chunk in file.chunks():
        if (above := layout.header_end + 1 - chunk.first_line) > 0:
            rest = chunk.content.split(b"\n", above)[above:]
            chunk = TextChunk(layout.header_end + 1, b"".join(rest), chunk.is_last)
        if chunk.content:
            yield chunk


def _read_regular(chunk: TextChunk, layout: Layout, columns: list[str]) -> pl.DataFrame | None:
    """None if a row may be blank, too short or too long, or may span lines."""
    cells, width = len(layout.header) + 1, layout.width
    scan = pl.scan_csv(
        chunk.content,
        separator=layout.separator,
        has_header=False,
        schema={f"column_{index}": pl.String for index in range(cells)},
        missing_columns="insert",
    )
    picked = [pl.nth(layout.header.index(column)) for column in columns]
    regular = pl.nth(width - 1).is_not_null() & pl.all_horizontal(pl.nth(range(width, cells)).is_null())
    regular &= picked[0].str.strip_chars(BLANK) != ""
    if b'"' in chunk.content:
        regular &= ~pl.any_horizontal(cell.str.contains(r'^\s*"') for cell in picked).fill_null(False)
    try:
        frame = scan.select(*(cell.alias(str(index)) for index, cell in enumerate(picked)), regular=regular).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return None
    lines = chunk.content.count(b"\n") + (not chunk.content.endswith(b"\n"))
    if len(frame) != lines or not frame["regular"].fill_null(False).all():
        return None
    return pl.DataFrame([frame[str(index)].alias(column) for index, column in enumerate(columns)])


def _walk(
    name: str, unit: str, layout: Layout, columns: list[str], first: TextChunk, records: Iterator[tuple[int, list[Any]]]
) -> Iterator[Chunk]:
    indices, schema = [layout.header.index(column) for column in columns], dict.fromkeys(columns, pl.String)
    from_start = first.first_line == layout.header_end + 1
    while batch := [
        (line, [cells[index] for index in indices]) for line, cells in itertools.islice(records, _WALKED_ROWS)
    ]:
        numbers, cells = zip(*batch, strict=True)
        frame = pl.DataFrame(list(zip(*cells, strict=True)), schema=schema, orient="col")
        yield Chunk(frame, [Origin(name, unit, np.array(numbers))], from_start and len(batch) < _WALKED_ROWS)
        from_start = False


def _records(
    name: str, unit: str, layout: Layout, first: TextChunk, rest: Iterable[TextChunk], warn: bool
) -> Iterator[tuple[int, list[Any]]]:
    """Each row that is not blank, with its line, filled out to the header's width."""
    short: list[int] = []
    ended, width, line = True, layout.width, first.first_line

    def lines() -> Iterator[str]:
        nonlocal ended
        for chunk in itertools.chain([first], rest):
            for text in io.StringIO(chunk.content.decode()):
                ended = text.endswith("\n")
                yield text

    reader = csv.reader(lines(), delimiter=layout.separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if "".join(cells[width:]).strip(BLANK):
                raise InputError(
                    f"{name}, {unit} {line}: {len(cells)} cells under a header of {width}. "
                    f"Name every column, and put quotes around values that contain {layout.separator!r}."
                )
            if "".join(cells).strip(BLANK):
                if len(cells) < width:
                    if not ended and not short:
                        raise InputError(
                            f"{name}, {unit} {line}: the last line is cut off, with {len(cells)} of {width} cells. "
                            "Copy the file again once it is fully written."
                        )
                    short.append(line)
                yield line, cells + [None] * (len(layout.header) - len(cells))
            line = first.first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, {unit} {line}: {error}. Check that its quotes pair up.") from None
    if short and warn:
        logging.getLogger(__name__).warning(
            f"Warning: {name}, {unit} {short[0]}: fewer cells than the header has names; {len(short):,} such in "
            "all. Check that no value was cut off, or moved to another column."
        )
