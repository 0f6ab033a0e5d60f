"""Excel and OpenDocument workbooks. A sheet is read as the CSV file that it would export to."""

import collections
import csv
import dataclasses
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

from dcips_jax.errors import InputError, Notice
from dcips_jax.tables.delimited import open_cells
from dcips_jax.tables.files import UNPACKED_ALLOWANCE, File, temporary_file, too_large
from dcips_jax.tables.formulas import Cell, Flaws, column_index, find_flaws
from dcips_jax.tables.source import FILL_IN, Chunk, ExpectedColumns, Source, normalise
from dcips_jax.tables.text import TextFile

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

MAX_SHEET_CELLS = 10**8
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, ElementTree.ParseError, KeyError, ValueError


class _Sheet(NamedTuple):
    name: str
    is_visible: bool
    table: Source
    found: int  # How many of the needed columns it has.
    header_row: int
    last_row: int  # Later ones can only have formulas with no value.
    empty_rows: set[int]  # Between those two.

    def is_empty(self, row: int) -> bool:
        return row in self.empty_rows or row > self.last_row


def open_workbook(file: File, expected: ExpectedColumns) -> Source:
    """The sheet with the most of the needed columns. Among equals it is a visible one, and then the first."""
    import python_calamine

    try:
        _check_size(file)
        with file.path.open("rb") as stream:
            book = python_calamine.CalamineWorkbook.from_filelike(stream)
        sheets = [
            _open_sheet(file, book, entry.name, entry.visible == python_calamine.SheetVisibleEnum.Visible, expected)
            for entry in book.sheets_metadata
        ]
        sheet = max(sheets, key=lambda sheet: (sheet.found, sheet.is_visible))
        flaws = _flaws(file, sheet.name)
    except InputError:
        raise
    except (python_calamine.CalamineError, *_DAMAGE):
        raise InputError(
            f"{file.name} is a zip archive, or a workbook that is damaged or has a password. Unzip it, or export the "
            "sheet as CSV."
        ) from None

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        if flaws is not None:
            _refuse_flaws(sheet, flaws, columns)
        return sheet.table.chunks(columns, most)

    notes = list(_choice_notes(sheet, sheets))
    if flaws is None and sheet.empty_rows:
        notes.append(
            f"{sheet.table.name}, row {min(sheet.empty_rows)} is left out; {len(sheet.empty_rows):,} such in all. It "
            "is empty, or holds only errors such as #N/A. Only an .xlsx file shows which."
        )
    uncalculated = {cell.column for cell in _uncalculated(sheet, flaws)} if flaws else set()
    flawed = [column for index, column in enumerate(sheet.table.columns) if index in uncalculated]
    return dataclasses.replace(
        sheet.table, chunks=read, is_text=True, notices=[Notice("workbook", note) for note in notes], flawed=flawed
    )


def _open_sheet(file: File, book: "CalamineWorkbook", name: str, is_visible: bool, expected: ExpectedColumns) -> _Sheet:
    text = io.StringIO()
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    exported = temporary_file(f"{file.name}, sheet {name!r}", iter([text.getvalue().encode()]))
    table = open_cells(TextFile(exported, "utf-8"), expected.names, "row")

    columns = set(map(normalise, table.columns))
    found = sum(not columns.isdisjoint(map(normalise, names)) for names in expected.needed)
    headers = (number for number, row in enumerate(rows, 1) if [_cell(x).strip() for x in row] == table.columns)
    header_row = next(headers, 0)
    empty_rows = {number for number, row in enumerate(rows, 1) if number > header_row and row.count("") == len(row)}
    return _Sheet(name, is_visible, table, found, header_row, len(rows), empty_rows)


def _choice_notes(chosen: _Sheet, sheets: list[_Sheet]) -> Iterator[str]:
    if not chosen.is_visible:
        yield f"{chosen.table.name} is read although it is hidden, as no visible sheet has the columns."
    others = [repr(sheet.name) for sheet in sheets if sheet is not chosen and sheet.found == chosen.found]
    if others:
        yield f"Only {chosen.table.name} is read; more of its sheets have such columns: {', '.join(others)}."


def _flaws(file: File, sheet: str) -> Flaws | None:
    """None for the formats other than .xlsx."""
    if not file.head.startswith(b"PK"):
        return None
    with zipfile.ZipFile(file.path) as archive:
        return find_flaws(archive, sheet) if "xl/workbook.xml" in archive.namelist() else None


def _uncalculated(sheet: _Sheet, flaws: Flaws) -> list[Cell]:
    """Those in the table's rows that have other values."""
    return [cell for cell in flaws.uncalculated if cell.row > sheet.header_row and not sheet.is_empty(cell.row)]


def _refuse_flaws(sheet: _Sheet, flaws: Flaws, columns: list[str]) -> None:
    """An error in a row that has other values reads as a missing value, and needs no refusal here."""
    used = {sheet.table.columns.index(column): column for column in columns}

    # One flaw in an empty row is a total, or a formula that was dragged too far. More are a row of the table.
    flawed = [*flaws.errors, *flaws.uncalculated]
    in_empty = [cell for cell in flawed if cell.column in used and sheet.is_empty(cell.row)]
    per_row = collections.Counter(cell.row for cell in in_empty)
    lost = [cell for cell in in_empty if per_row[cell.row] > 1]

    for cell in (*_uncalculated(sheet, flaws), *lost):
        if cell.column not in used:
            continue
        place = f"{sheet.table.name}, row {cell.row}, column {used[cell.column]!r}"
        if cell.kind == "e":
            raise InputError(f"{place}: the row holds nothing but errors ({cell.value[:20]!r}). {FILL_IN}")
        raise InputError(
            f"{place}: the formula was never calculated. Open the workbook, recalculate it (Ctrl+Alt+F9 in Excel, "
            "Ctrl+Shift+F9 in LibreOffice), and save it."
        )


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
            if corner and (column_index(corner[1].decode()) + 1) * int(corner[2]) > MAX_SHEET_CELLS:
                raise InputError(
                    f"{file.name} has a sheet that reaches {corner[1].decode()}{int(corner[2])}, past the limit of "
                    f"{MAX_SHEET_CELLS:,} cells; delete the stray cells, or export it as CSV."
                )
