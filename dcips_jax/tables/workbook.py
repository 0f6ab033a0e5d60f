"""Excel and OpenDocument workbooks. A sheet is read as the CSV file that it would export to."""

import csv
import dataclasses
import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from typing import Any

from dcips_jax.errors import InputError
from dcips_jax.tables.delimited import open_delimited
from dcips_jax.tables.files import UNPACKED_ALLOWANCE, File, temporary_file, too_large
from dcips_jax.tables.source import Source, normalise
from dcips_jax.tables.text import TextFile

MAX_SHEET_CELLS = 10**8


def open_workbook(file: File, expected: Collection[str]) -> Source:
    """The first sheet that has one of the `expected` columns."""
    import python_calamine

    try:
        _check_size(file)
        with file.path.open("rb") as stream:
            book = python_calamine.CalamineWorkbook.from_filelike(stream)
        sheets = [_open_sheet(file, book, name, expected) for name in book.sheet_names]
    except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError):
        sheets = []
    if not sheets:
        raise InputError(
            f"{file.name} is a zip archive, or a workbook that is damaged or has a password. Unzip it, or export the "
            "sheet as CSV."
        )
    wanted = set(map(normalise, expected))
    fitting = [sheet for sheet in sheets if wanted.intersection(map(normalise, sheet.columns))] or sheets[:1]
    notes = [f"Only {fitting[0].name} is read; {len(fitting) - 1} more of its sheets have such columns."] * (
        len(fitting) > 1
    )
    return dataclasses.replace(fitting[0], is_text=True, notes=notes)


def _open_sheet(file: File, book: Any, name: str, expected: Collection[str]) -> Source:
    def lines() -> Iterator[bytes]:
        text = io.StringIO()
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
        yield text.getvalue().encode()

    return open_delimited(TextFile(temporary_file(f"{file.name}, sheet {name!r}", lines()), "utf-8"), expected, "row")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        # A stored number is never in doubt, so 1.234 is written in a form that cannot mean a thousand.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value))
    return re.sub(r"[\r\n]", " ", str(value))


def _check_size(file: File) -> None:
    if not file.head.startswith(b"PK"):
        return
    with zipfile.ZipFile(file.path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 2 * UNPACKED_ALLOWANCE:
            raise too_large(file.name, 2 * UNPACKED_ALLOWANCE)
        for member in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            with archive.open(member) as stream:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', stream.read(4096))
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(corner[1][::-1])) if corner else 0
            if corner and columns * int(corner[2]) > MAX_SHEET_CELLS:
                raise InputError(
                    f"{file.name} has a sheet that reaches {corner[1].decode()}{int(corner[2])}, past the limit of "
                    f"{MAX_SHEET_CELLS:,} cells; delete the stray cells, or export it as CSV."
                )
