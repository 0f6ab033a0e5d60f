"""Tables to standard output, and figures to files."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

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

SCREENFUL = 30
_SLICE = 2**16  # Rows that are turned into text at a time.
_LONGEST_TEXT = 34


def for_programs(table: pl.DataFrame, output: Format, **extras: Any) -> bool:
    """Print every row, unless the format is the one for people. JSON also has the `extras`."""
    if output is Format.csv:
        sys.stdout.writelines(csv_pieces(table))
    elif output is Format.json:
        sys.stdout.write('{"table": [')
        for index, part in enumerate(table.iter_slices(_SLICE)):
            sys.stdout.write(", " * bool(index) + json.dumps(jsonable(part), allow_nan=False)[1:-1])
        print("], " + json.dumps(jsonable(extras), allow_nan=False)[1:])
    elif output is not Format.table:
        sys.stdout.writelines((to_markdown if output is Format.markdown else to_latex)(table))
    return output is not Format.table


def width() -> int:
    return max(shutil.get_terminal_size().columns, 40)


def say(text: str) -> None:
    print(textwrap.fill(text, width(), break_long_words=False, break_on_hyphens=False))


def grid(
    header: Sequence[str], rows: Iterable[Sequence[Any]] | pl.DataFrame, keys: int = 1, most: int = SCREENFUL
) -> None:
    """At most a screenful of rows, evenly spaced. No number is ever cut or wrapped.

    Columns that do not fit the terminal go to further tables, each led by the first `keys` columns.
    """
    every = rows if isinstance(rows, pl.DataFrame) else list(rows)
    chosen = np.linspace(0, len(every) - 1, min(len(every), most)).round().astype(int).tolist()
    shown = [every.row(index) if isinstance(every, pl.DataFrame) else every[index] for index in chosen]
    is_text = [any(isinstance(row[index], str) for row in shown) for index in range(len(header))]
    widths = [
        max(cell_len(cell(x)) for x in (name, *(row[index] for row in shown))) for index, name in enumerate(header)
    ]
    if sum(widths) + 2 * len(widths) - 2 > width():
        widths = [min(size, _LONGEST_TEXT) if text else size for size, text in zip(widths, is_text, strict=True)]

    pages = [list(range(keys))]
    for index in range(keys, len(header)):
        if len(pages[-1]) > keys and sum(widths[x] + 2 for x in pages[-1]) + widths[index] > width():
            pages.append(list(range(keys)))
        pages[-1].append(index)
    for page in pages:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for index in page:
            side: Any = "left" if is_text[index] else "right"
            table.add_column(Text(cell(header[index])), justify=side, max_width=widths[index], overflow="fold")
        for row in shown:
            table.add_row(*(Text(cell(row[index])) for index in page))
        print()
        Console(width=10_000).print(table)
    if len(every) > most:
        print(f"\n{most} of {len(every):,} rows; --format csv gives them all.")


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
