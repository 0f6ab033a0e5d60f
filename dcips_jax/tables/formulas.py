"""The cells of an .xlsx sheet whose stored value is not a value: errors, and formulas that were never calculated.

The library that reads workbooks gives such a cell as empty, or as 0.
"""

import re
import string
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

#: The member of an .xlsx archive that lists its sheets.
WORKBOOK_MEMBER = "xl/workbook.xml"

_FORMULA_OR_ERROR = re.compile(rb"""[<:]f[ >/]|t=["']e["']""")


class SheetCell(NamedTuple):
    """A cell that holds an error, or else a formula."""

    row: int  # From 1.
    column: int  # From 0.
    value: str  # As it is stored.
    is_error: bool
    is_text: bool  # Its formula gives text, which may rightly be empty.


class Flaws(NamedTuple):
    errors: list[SheetCell]
    uncalculated: list[SheetCell]


def column_index(letters: str) -> int:
    """The place of a column that is named by letters. A is 0, and AA is 26."""
    number = 0
    for letter in letters:
        digit = ord(letter) - ord("A") + 1
        number = len(string.ascii_uppercase) * number + digit
    return number - 1


def find_flaws(archive: zipfile.ZipFile, sheet: str) -> Flaws:
    book = ElementTree.fromstring(archive.read(WORKBOOK_MEMBER))
    member = _sheet_member(archive, book, sheet)
    if not _FORMULA_OR_ERROR.search(archive.read(member)):  # This is far quicker than parsing the sheet.
        return Flaws(errors=[], uncalculated=[])

    cells = list(_formulas_and_errors(archive, member))
    errors = [cell for cell in cells if cell.is_error]
    formulas = [cell for cell in cells if not cell.is_error]

    # A library that cannot calculate stores nothing or 0, and asks the next program to calculate on loading.
    asks_to_calculate = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.iterfind("{*}calcPr"))
    calculated_columns = {cell.column for cell in formulas if cell.value not in ("", "0") and not cell.is_text}

    uncalculated = []
    for cell in formulas:
        is_empty = cell.value == "" and not cell.is_text
        is_placeholder = cell.value == "0" and asks_to_calculate and cell.column not in calculated_columns
        if is_empty or is_placeholder:
            uncalculated.append(cell)
    return Flaws(errors=errors, uncalculated=uncalculated)


def _sheet_member(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    """Where the archive keeps a sheet. The workbook gives the id of a link, and a list of links gives the path."""
    entries = {entry.get("name"): entry for entry in book.iterfind(".//{*}sheet")}
    (link_id,) = (value for key, value in entries[sheet].items() if key.endswith("}id"))

    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {link.get("Id"): link.get("Target", "") for link in links}
    return "xl/" + paths[link_id].removeprefix("/").removeprefix("xl/")


def _formulas_and_errors(archive: zipfile.ZipFile, member: str) -> Iterator[SheetCell]:
    row = 0
    with archive.open(member) as stream:
        for _, element in ElementTree.iterparse(stream):
            _, _, tag = element.tag.rpartition("}")
            if tag == "row":
                row = int(element.get("r", row + 1))  # A row that has no number follows the one before it.
                yield from _in_row(element, row)
                element.clear()


def _in_row(element: ElementTree.Element, row: int) -> Iterator[SheetCell]:
    namespace = element.tag.removesuffix("row")
    formula_tag = f"{namespace}f"
    value_tag = f"{namespace}v"

    column = -1
    for cell in element:
        # A cell that has no address follows the one before it.
        letters = cell.get("r", "").rstrip(string.digits)
        column = column_index(letters) if letters else column + 1

        formula = cell.find(formula_tag)
        is_error = cell.get("t") == "e"
        if formula is None and not is_error:
            continue

        value = cell.findtext(value_tag) or ""
        is_text = cell.get("t") == "str"
        for filled in range(column, _last_column(formula, column) + 1):
            yield SheetCell(row=row, column=filled, value=value, is_error=is_error, is_text=is_text)


def _last_column(formula: ElementTree.Element | None, own: int) -> int:
    """The last column that a cell fills. An array formula is stored in its first cell alone, and fills a range."""
    if formula is None or formula.get("t") != "array":
        return own
    corner = re.search(r":([A-Z]{1,3})\d", formula.get("ref", ""))
    return column_index(corner[1]) if corner else own
