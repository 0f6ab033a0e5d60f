"""Tables to standard output, and figures to files."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dcips_jax.cli.options import Format
from dcips_jax.tables.markup import cell, to_latex, to_markdown
from dcips_jax.tables.write import csv_pieces, jsonable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCREENFUL = 30  # Rows.

_JSON_ROWS = 2**16  # So many are turned into text at a time.
_DOTS_PER_INCH = 150

# In characters.
_NARROWEST_TERMINAL = 40
_LONGEST_TEXT = 34  # Longer text is folded, if the table would not fit otherwise.
_GAP = 2  # Between two columns.
_UNLIMITED_WIDTH = 10_000


class _PrintedColumn(NamedTuple):
    heading: str
    entries: list[str]
    is_text: bool
    width: int


def for_programs(table: pl.DataFrame, output: Format, **extras: object) -> bool:
    """Print every row and return True, unless the format is the one for people. JSON also has the `extras`."""
    if output is Format.table:
        return False

    if output is Format.json:
        _print_json(table, extras)
    elif output is Format.csv:
        sys.stdout.writelines(csv_pieces(table))
    elif output is Format.markdown:
        sys.stdout.writelines(to_markdown(table))
    else:
        sys.stdout.writelines(to_latex(table))
    return True


def _print_json(table: pl.DataFrame, extras: dict[str, object]) -> None:
    """Print one object of `table` and the extras, without ever holding the text of all the rows."""
    sys.stdout.write('{"table": [')
    separator = ""
    for rows in table.iter_slices(_JSON_ROWS):
        sys.stdout.write(separator + _json_without_brackets(rows))
        separator = ", "

    print("], " + _json_without_brackets(extras) + "}")


def _json_without_brackets(value: object) -> str:
    text = json.dumps(jsonable(value), allow_nan=False)
    return text[1:-1]


def width() -> int:
    """Return the width of the terminal, in characters."""
    return max(shutil.get_terminal_size().columns, _NARROWEST_TERMINAL)


def say(text: str) -> None:
    """Print a paragraph, wrapped between its words."""
    print(textwrap.fill(text, width(), break_long_words=False, break_on_hyphens=False))


def grid(
    header: Sequence[str],
    rows: Iterable[Sequence[object]] | pl.DataFrame,
    keys: int = 1,
    most: int = SCREENFUL,
) -> None:
    """Print a table for people. No number is ever cut or wrapped.

    Args:
        header: The heading of each column.
        rows: The values.
        keys: How many of the first columns identify a row. Columns that do not fit the terminal go to further
            tables, and each of those is led by these.
        most: The most rows to print. If there are more, evenly spaced ones are chosen.
    """
    if not isinstance(rows, pl.DataFrame):
        rows = list(rows)

    count = min(len(rows), most)
    indices = np.linspace(0, len(rows) - 1, count).round().astype(int).tolist()
    row_at = rows.row if isinstance(rows, pl.DataFrame) else rows.__getitem__
    shown = [row_at(index) for index in indices]

    columns = []
    for index, heading in enumerate(header):
        values = [row[index] for row in shown]
        columns.append(_printed_column(heading, values))
    if not _fits(columns):
        columns = [_folded(column) for column in columns]

    for page in _pages(columns, keys):
        _print_page(page)
    if len(rows) > most:
        print(f"\n{most} of {len(rows):,} rows; --format csv gives them all.")


def _printed_column(heading: str, values: list[object]) -> _PrintedColumn:
    heading = cell(heading)
    entries = [cell(value) for value in values]
    return _PrintedColumn(
        heading=heading,
        entries=entries,
        is_text=any(isinstance(value, str) for value in values),
        width=max(cell_len(text) for text in [heading, *entries]),
    )


def _folded(column: _PrintedColumn) -> _PrintedColumn:
    if column.is_text and column.width > _LONGEST_TEXT:
        return column._replace(width=_LONGEST_TEXT)
    return column


def _fits(columns: list[_PrintedColumn]) -> bool:
    gaps = _GAP * (len(columns) - 1)
    return sum(column.width for column in columns) + gaps <= width()


def _pages(columns: list[_PrintedColumn], keys: int) -> list[list[_PrintedColumn]]:
    """Share the columns among tables that fit the terminal. Each has the keys and at least one other column."""
    pages = []
    page = columns[:keys]
    for column in columns[keys:]:
        has_values = len(page) > keys
        if has_values and not _fits([*page, column]):
            pages.append(page)
            page = columns[:keys]
        page.append(column)

    pages.append(page)
    return pages


def _print_page(columns: list[_PrintedColumn]) -> None:
    # A user's text is wrapped in `Text`, or rich would read its brackets as markup.
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in columns:
        table.add_column(
            Text(column.heading),
            justify="left" if column.is_text else "right",
            max_width=column.width,
            overflow="fold",
        )

    entries = [column.entries for column in columns]
    for row in zip(*entries, strict=True):
        table.add_row(*map(Text, row))

    # The widths are settled, so rich gets room enough never to squeeze a column.
    print()
    Console(width=_UNLIMITED_WIDTH).print(table)


def save(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the path's ending names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=_DOTS_PER_INCH)
