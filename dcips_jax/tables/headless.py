"""Delimited text that may have no header, as UCI gives it. Its cells may be parted by spaces."""

import csv
import statistics
from collections.abc import Generator

from dcips_jax.errors import InputError
from dcips_jax.tables.delimited import Header, allow_long_cells, counts_from_zero, is_number, open_below
from dcips_jax.tables.source import Source
from dcips_jax.tables.text import BLANK, TextChunk, TextFile

_SEPARATORS = "\t;|, "  # Of two that do equally well, the earlier is taken.

_Rows = dict[int, list[str]]  # The cells of each line, by its number.


class _SpacedFile(TextFile):
    """A file in which tabs part cells just as spaces do."""

    def chunks(self) -> Generator[TextChunk, None, None]:
        for chunk in super().chunks():
            yield chunk._replace(content=chunk.content.replace(b"\t", b" "))


def open_by_position(file: TextFile, label: int, has_header: bool | None) -> Source:
    """Open a table whose columns are named 1, 2 and so on, unless it has a header.

    Unless `has_header` is given, the column of labels helps to tell. `label` is its position, as for `index_of`.
    """
    allow_long_cells()
    splits = {separator: _split(file.head, separator) for separator in _SEPARATORS}
    separator = max(splits, key=lambda separator: _merit(splits[separator], separator))
    rows = splits[separator]
    if not rows:
        raise InputError(f"{file.name} has no line with several cells, parted by commas, tabs or spaces.")
    if separator == " ":
        file = _SpacedFile(file.file, file.encoding)

    usual_rows = _usual(rows).values()
    width = max(number for cells in usual_rows for number, cell in enumerate(cells, 1) if cell)
    full_rows = {line: cells[:width] for line, cells in rows.items() if len(cells) >= width}
    first, *others = full_rows.values()

    if has_header is None:
        place = f"{file.name}, line {min(full_rows)}"
        has_header = _is_header(first, others, index_of(label, width, file.name), place)
    if has_header:
        return open_below(file, Header(names=first, separator=separator, last_line=min(full_rows)))
    numbers = [str(number) for number in range(1, width + 1)]
    return open_below(file, Header(names=numbers, separator=separator, last_line=min(rows) - 1))


def index_of(position: int, columns: int, table: str) -> int:
    """The index of a column whose position is counted from 1, or back from -1 for the last."""
    if not 1 <= abs(position) <= columns:
        raise InputError(f"{table} has no column at position {position}; give 1 to {columns}, or -1 for the last.")
    return position - 1 if position > 0 else columns + position


def _split(lines: list[str], separator: str) -> _Rows:
    """The lines that have several cells, as a title has not."""
    rows = {}
    for number, line in enumerate(lines, 1):
        text = line.replace("\t", " ").strip(BLANK) if separator == " " else line
        (cells,) = csv.reader([text], delimiter=separator, skipinitialspace=True)
        cells = [cell.strip(BLANK) for cell in cells]
        if len(cells) - cells.count("") > 1:
            rows[number] = cells
    return rows


def _usual(rows: _Rows) -> _Rows:
    """The rows of the commonest length."""
    length = statistics.mode(map(len, rows.values()))
    return {line: cells for line, cells in rows.items() if len(cells) == length}


def _merit(rows: _Rows, separator: str) -> tuple[int, int]:
    """The right separator lays bare the most numbers, or else the most cells."""
    if not rows:
        return 0, 0
    cells = [cell for row in _usual(rows).values() for cell in row]
    numbers = sum(map(is_number, cells))
    if separator == " ":
        return numbers, 1  # Spaces also stand between words, so their cells do not count.
    return numbers, len(cells)


def _is_header(first: list[str], others: list[list[str]], label: int, place: str) -> bool:
    """A row of data has numbers, or values that other rows have too. A header has neither."""
    if counts_from_zero(first):
        return True

    repeats = [any(cells[index] == cell for cells in others) for index, cell in enumerate(first)]
    like_data = [is_repeated or is_number(cell) for cell, is_repeated in zip(first, repeats, strict=True)]
    is_like_data = sum(like_data) >= len(first) / 2
    if is_like_data != repeats[label]:
        raise InputError(f"{place} may be a header or a row of data; give header = true or header = false.")
    return not is_like_data
