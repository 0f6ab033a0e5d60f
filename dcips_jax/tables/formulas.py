"""The cells of an .xlsx sheet whose stored value is not a value: errors, and formulas that were never calculated.

The library that reads workbooks gives such a cell as empty, or as 0.
"""

import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_FORMULA_OR_ERROR = re.compile(rb"""[<:]f[ >/]|t=["']e["']""")


class Cell(NamedTuple):
    row: int  # From 1.
    column: int  # From 0.
    value: str
    kind: str  # "e" for an error, "str" for a formula's text.
    has_formula: bool


class Flaws(NamedTuple):
    errors: list[Cell]
    uncalculated: list[Cell]


def column_index(letters: str) -> int:
    """A is 0, and AA is 26."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def find_flaws(archive: zipfile.ZipFile, sheet: str) -> Flaws:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    member = _member(archive, book, sheet)
    cells = list(_formulas_and_errors(archive, member)) if _FORMULA_OR_ERROR.search(archive.read(member)) else []
    formulas = [cell for cell in cells if cell.has_formula and cell.kind != "e"]

    # A library that cannot calculate stores nothing or 0, and asks the next program to calculate on loading.
    asks = any(settings.get("fullCalcOnLoad") in ("1", "true") for settings in book.iterfind("{*}calcPr"))
    calculated_columns = {cell.column for cell in formulas if cell.value not in ("", "0") and cell.kind != "str"}
    uncalculated = []
    for cell in formulas:
        is_empty = cell.value == "" and cell.kind != "str"
        is_placeholder = cell.value == "0" and asks and cell.column not in calculated_columns
        if is_empty or is_placeholder:
            uncalculated.append(cell)
    return Flaws([cell for cell in cells if cell.kind == "e"], uncalculated)


def _member(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    """Where the archive keeps the sheet."""
    entries = {entry.get("name"): entry for entry in book.iterfind(".//{*}sheet")}
    (link,) = (value for key, value in entries[sheet].items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = {entry.get("Id"): entry.get("Target", "") for entry in links}[link]
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _formulas_and_errors(archive: zipfile.ZipFile, member: str) -> Iterator[Cell]:
    """A row or a cell that has no address follows the one before it."""
    row = 0
    with archive.open(member) as stream:
        for _, element in ElementTree.iterparse(stream):
            namespace, brace, tag = element.tag.rpartition("}")
            if tag != "row":
                continue
            formula_tag, value_tag = f"{namespace}{brace}f", f"{namespace}{brace}v"
            row = int(element.get("r", row + 1))
            column = -1
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_index(letters) if letters else column + 1
                formula = cell.find(formula_tag)
                if formula is None and cell.get("t") != "e":
                    continue
                for filled in range(column, _last_column(formula, column) + 1):
                    yield Cell(row, filled, cell.findtext(value_tag) or "", cell.get("t", "n"), formula is not None)
            element.clear()


def _last_column(formula: ElementTree.Element | None, own: int) -> int:
    """An array formula is stored in its first cell alone, and fills a range."""
    if formula is None or formula.get("t") != "array":
        return own
    corner = re.search(r":([A-Z]{1,3})\d", formula.get("ref", ""))
    return column_index(corner[1]) if corner else own
