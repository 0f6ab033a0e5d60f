"""Excel and OpenDocument workbooks. A sheet is read as the CSV file that it would export to."""

import collections
import csv
import dataclasses
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from dcips_jax.errors import InputError, Notice
from dcips_jax.tables.chunks import FILL_IN, Chunk
from dcips_jax.tables.delimited import open_cells
from dcips_jax.tables.files import UNPACKED_ALLOWANCE, File, temporary_file, too_large
from dcips_jax.tables.formulas import WORKBOOK_MEMBER, Flaws, SheetCell, column_index, find_flaws
from dcips_jax.tables.names import normalise
from dcips_jax.tables.source import ExpectedColumns, Source
from dcips_jax.tables.text import TextFile

MAX_SHEET_CELLS = 10**8

_MAX_UNPACKED_BYTES = 2 * UNPACKED_ALLOWANCE
_DIMENSION_BYTES = 4096  # A sheet states its extent within so many.
_SHOWN_CHARACTERS = 20
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ElementTree.ParseError, KeyError, ValueError)


class _Sheet(NamedTuple):
    name: str
    is_visible: bool
    table: Source
    columns_found: int  # How many of the needed columns it has.
    header_row: int
    last_row: int  # Later ones can only have formulas with no value.
    empty_rows: set[int]  # Between those two.

    def is_empty(self, row: int) -> bool:
        return row in self.empty_rows or row > self.last_row


def open_workbook(file: File, expected: ExpectedColumns) -> Source:
    """Open the sheet with the most of the needed columns. Among equals it is a visible one, and then the first."""
    import python_calamine

    try:
        _check_size(file)
        sheets = list(_open_sheets(file, expected))
        chosen = max(sheets, key=lambda sheet: (sheet.columns_found, sheet.is_visible))
        flaws = _flaws(file, chosen.name)
    except InputError:
        raise  # It is a ValueError too, but it says what is wrong.
    except (python_calamine.CalamineError, *_DAMAGE):
        raise InputError(
            f"{file.name} is a zip archive, or a workbook that is damaged or has a password. Unzip it, or export the "
            "sheet as CSV."
        ) from None

    notices = list(_notices_on_choice(chosen, sheets))
    if flaws is None:
        if chosen.empty_rows:
            notices.append(_notice_on_empty_rows(chosen))
        return dataclasses.replace(chosen.table, notices=notices)

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        _refuse_flaws(chosen, flaws, columns)
        return chosen.table.chunks(columns, most)

    uncalculated = {cell.column for cell in _uncalculated(chosen, flaws)}
    flawed = [column for index, column in enumerate(chosen.table.columns) if index in uncalculated]
    return dataclasses.replace(chosen.table, chunks=read, notices=notices, flawed=flawed)


def _is_zip(file: File) -> bool:
    """Both .xlsx and .ods are zip archives, and the old .xls is not."""
    return file.head.startswith(b"PK")


def _check_size(file: File) -> None:
    """Refuse a workbook that would not fit in memory, before it is read."""
    if not _is_zip(file):
        return
    with zipfile.ZipFile(file.path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise too_large(file.name, _MAX_UNPACKED_BYTES)

        for member in archive.namelist():
            if member.startswith("xl/worksheets/"):
                with archive.open(member) as stream:
                    _check_extent(file.name, stream.read(_DIMENSION_BYTES))


def _check_extent(name: str, sheet_start: bytes) -> None:
    corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet_start)
    if corner is None:
        return

    letters = corner[1].decode()
    columns = column_index(letters) + 1
    rows = int(corner[2])
    if columns * rows > MAX_SHEET_CELLS:
        raise InputError(
            f"{name} has a sheet that reaches {letters}{rows}, past the limit of {MAX_SHEET_CELLS:,} cells; delete "
            "the stray cells, or export it as CSV."
        )


def _open_sheets(file: File, expected: ExpectedColumns) -> Iterator[_Sheet]:
    import python_calamine

    with file.path.open("rb") as stream:
        book = python_calamine.CalamineWorkbook.from_filelike(stream)

    for entry in book.sheets_metadata:
        is_visible = entry.visible == python_calamine.SheetVisibleEnum.Visible
        rows = book.get_sheet_by_name(entry.name).to_python(skip_empty_area=False)
        yield _open_sheet(file, entry.name, is_visible, rows, expected)
        del rows  # Only one sheet's cells are in memory at a time.


def _open_sheet(
    file: File, name: str, is_visible: bool, rows: Sequence[Sequence[object]], expected: ExpectedColumns
) -> _Sheet:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_as_text, row) for row in rows)
    exported = temporary_file(f"{file.name}, sheet {name!r}", [text.getvalue().encode()])
    table = open_cells(TextFile(exported, "utf-8"), expected.names, noun="row")

    columns = set(map(normalise, table.columns))
    found = [names for names in expected.needed if columns.intersection(map(normalise, names))]

    header_row = _header_row(rows, table.columns)
    below_header = enumerate(rows[header_row:], header_row + 1)
    empty_rows = {number for number, row in below_header if row.count("") == len(row)}

    return _Sheet(
        name=name,
        is_visible=is_visible,
        table=table,
        columns_found=len(found),
        header_row=header_row,
        last_row=len(rows),
        empty_rows=empty_rows,
    )


def _header_row(rows: Sequence[Sequence[object]], columns: list[str]) -> int:
    """The number of the row that holds these names, or 0 if none does."""
    for number, row in enumerate(rows, 1):
        if [_as_text(value).strip() for value in row] == columns:
            return number
    return 0


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # A stored number is never in doubt, so 1.234 is written as 1.2340, which cannot mean over a thousand.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(value))
    return re.sub(r"[\r\n]", " ", str(value))


def _notices_on_choice(chosen: _Sheet, sheets: list[_Sheet]) -> Iterator[Notice]:
    name = chosen.table.name
    if not chosen.is_visible:
        yield Notice("hidden-sheet", f"{name} is read although it is hidden, as no visible sheet has the columns.")

    equals = [sheet for sheet in sheets if sheet is not chosen and sheet.columns_found == chosen.columns_found]
    if equals:
        others = ", ".join(repr(sheet.name) for sheet in equals)
        yield Notice("other-sheets", f"Only {name} is read; more of its sheets have such columns: {others}.")


def _notice_on_empty_rows(sheet: _Sheet) -> Notice:
    return Notice(
        "empty-sheet-rows",
        f"{sheet.table.name}, row {min(sheet.empty_rows)} is left out; {len(sheet.empty_rows):,} such in all. It "
        "is empty, or holds only errors such as #N/A. Only an .xlsx file shows which.",
    )


def _flaws(file: File, sheet: str) -> Flaws | None:
    """A sheet's flaws, or None for the formats other than .xlsx, which do not show them."""
    if not _is_zip(file):
        return None
    with zipfile.ZipFile(file.path) as archive:
        if WORKBOOK_MEMBER not in archive.namelist():
            return None
        return find_flaws(archive, sheet)


def _uncalculated(sheet: _Sheet, flaws: Flaws) -> list[SheetCell]:
    """The uncalculated cells in those of the table's rows that have other values."""
    return [cell for cell in flaws.uncalculated if cell.row > sheet.header_row and not sheet.is_empty(cell.row)]


def _refuse_flaws(sheet: _Sheet, flaws: Flaws, columns: list[str]) -> None:
    """Refuse the first flaw in these columns that would be read as a value, or would make a row vanish.

    An error in a row that has other values reads as a missing value, and needs no refusal here.
    """
    used = {sheet.table.columns.index(column): column for column in columns}
    misread = [cell for cell in _uncalculated(sheet, flaws) if cell.column in used]

    # One flaw in an empty row is a total, or a formula that was dragged too far. More are a row of the table.
    flawed = [*flaws.errors, *flaws.uncalculated]
    in_empty_rows = [cell for cell in flawed if cell.column in used and sheet.is_empty(cell.row)]
    per_row = collections.Counter(cell.row for cell in in_empty_rows)
    lost = [cell for cell in in_empty_rows if per_row[cell.row] > 1]

    refused = misread or lost
    if not refused:
        return

    cell = refused[0]
    place = f"{sheet.table.name}, row {cell.row}, column {used[cell.column]!r}"
    if cell.is_error:
        raise InputError(f"{place}: the row holds nothing but errors ({cell.value[:_SHOWN_CHARACTERS]!r}). {FILL_IN}")
    raise InputError(
        f"{place}: the formula was never calculated. Open the workbook, recalculate it (Ctrl+Alt+F9 in Excel, "
        "Ctrl+Shift+F9 in LibreOffice), and save it."
    )
