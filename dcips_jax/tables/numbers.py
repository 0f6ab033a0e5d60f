"""Cells to float64, however a spreadsheet spelt them. An ambiguous number is refused, never guessed."""

import collections
from collections.abc import Collection

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_choice
from dcips_jax.tables.source import BOOLEANS, FILL_IN, Chunk

_WORDS = BOOLEANS | {"yes": "1", "no": "0"}
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234: a thousand, or a little over one?
_IN_DOUBT = "the mark may be a decimal or a thousands mark", "Name the decimal mark with --decimal . or --decimal ,"
# Numbers that are valid when the key is the decimal mark.
_FORMS = {
    ".": r"^[+-]?(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?(e[+-]?\d+)?$",
    ",": r"^[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[+-]?\d+)?$",
}


class NumberReader:
    """Reads a table's chunks in order. What one chunk proves about the decimal mark holds for the later ones."""

    def __init__(self, decimal: str | None = None) -> None:
        self.decimal = None if decimal is None else check_choice("decimal mark", decimal, _FORMS)
        self.marks: dict[str, set[str]] = collections.defaultdict(set)
        self.read_plainly: dict[str, Chunk] = {}  # A cell such as 1.234 that was taken at face value.

    def read(self, rows: Chunk, columns: list[str], infinite: Collection[str] = ()) -> dict[str, np.ndarray]:
        """The columns as finite numbers. Those in `infinite` may also be -inf."""
        values = {column: _plain(rows, column) for column in columns}
        texts = [column for column in columns if not _is_numeric(rows.frame[column])]
        if self.decimal == "," or any("," in self.marks[x] or values[x].has_nulls() for x in texts):
            # A plain column that proves its decimal point needs no second look, which is slow.
            plain = [x for x in texts if self.decimal != "," and not values[x].has_nulls() and self._has_point(rows, x)]
            values |= self._read_spelt(rows, [column for column in texts if column not in plain])
        elif self.decimal is None and not rows.complete:
            self._remember_plain(rows, texts)

        numbers = {}
        for column, series in values.items():
            numbers[column] = found = series.to_numpy()
            if not np.isfinite(found).all():
                text = rows.frame[column].cast(pl.String).str.strip_chars().str.to_lowercase().fill_null("")
                rows.refuse(column, text == "", "the value is missing", FILL_IN)
                if column in infinite:
                    numbers[column] = found = np.where(text.is_in(["-inf", "-infinity"]).to_numpy(), -np.inf, found)
                allowed = np.isfinite(found) | ((found == -np.inf) & (column in infinite))
                rows.refuse(column, ~allowed, "not a finite number", FILL_IN)
        return numbers

    def _has_point(self, rows: Chunk, column: str) -> bool:
        self.marks[column] |= _marks(rows.frame[column].head(1000).cast(pl.String))
        return self.marks[column] == {"."}

    def _read_spelt(self, rows: Chunk, texts: list[str]) -> dict[str, pl.Series]:
        cells = {column: _tidy(rows.frame[column].cast(pl.String)) for column in texts}
        for column, (digits, _) in cells.items():
            self.marks[column] |= _marks(digits)
        in_file = set().union(*self.marks.values())
        for column, earlier in self.read_plainly.items():
            if (self.marks[column] or in_file) == {","}:
                earlier.refuse(column, np.ones(1, bool), *_IN_DOUBT)
        return {
            column: _localised(rows, column, digits, self.decimal, self.marks[column], in_file) / divisor
            for column, (digits, divisor) in cells.items()
        }

    def _remember_plain(self, rows: Chunk, texts: list[str]) -> None:
        for column in texts:
            if not self.marks[column]:
                cells = rows.frame[column].cast(pl.String)
                self.marks[column] |= _marks(cells.head(1000))
                if not self.marks[column] and (doubtful := cells.str.contains(_AMBIGUOUS).to_numpy()).any():
                    self.read_plainly.setdefault(column, rows.keep(np.arange(len(cells)) == doubtful.argmax()))


def _is_numeric(values: pl.Series) -> bool:
    return values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null)


def _plain(rows: Chunk, column: str) -> pl.Series:
    values = rows.frame[column]
    if _is_numeric(values):
        return values.cast(pl.Float64)
    if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
        raise InputError(f"{rows.name}, column {column!r} holds {values.dtype}; give one number a row.")
    text = values.cast(pl.String)
    if len(text) and (text[0] or "").lower() in _WORDS:
        text = text.str.to_lowercase().replace(_WORDS)
    return text.cast(pl.Float64, strict=False)


def _tidy(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Digits, signs and marks alone, and what to divide them by: 100 for a percentage."""
    text = text.str.normalize("NFKC").str.strip_chars().str.to_lowercase().replace(_WORDS)
    text = text.str.replace_all("[\u2212\u2013]", "-").str.replace(r"^\((.*)\)$", "-${1}").str.strip_prefix("'")
    divisor = text.str.ends_with("%").cast(pl.Float64) * 99 + 1
    text = text.str.replace(r"\s*%$", "")
    currencies = text.str.extract("([$€£¥])").drop_nulls().unique()
    if len(currencies) == 1:
        text = text.str.replace(rf"^([+-]?)[{currencies[0]}]\s*|\s*[{currencies[0]}]$", "${1}")
    grouped = text.str.contains("^[+-]?\\d{1,3}([ '\u2019]\\d{3})+([.,]\\d*)?$").fill_null(False)
    return text.str.replace_all("[ '\u2019]", "").zip_with(grouped, text), divisor


def _marks(digits: pl.Series) -> set[str]:
    """The decimal marks that some cell of the column proves."""
    dot, comma = (digits.str.contains(form) for form in _FORMS.values())
    return {mark for mark, proof in ((".", dot & ~comma), (",", comma & ~dot)) if proof.any()}


def _localised(
    rows: Chunk, column: str, digits: pl.Series, decimal: str | None, in_column: set[str], in_file: set[str]
) -> pl.Series:
    def parse(mark: str) -> pl.Series:
        plain = digits.str.replace_all("," if mark == "." else ".", "", literal=True).str.replace(",", ".")
        return plain.set(~digits.str.contains(_FORMS[mark]).fill_null(False), None).cast(pl.Float64, strict=False)

    if decimal is not None:
        return parse(decimal)
    mark = "," if (in_column or in_file) == {","} else "."
    if len(in_column) != 1:
        # Other columns can vouch for a decimal mark, but not for a thousands mark.
        vouched = digits.str.contains(mark, literal=True) & (len(in_file) == 1)
        rows.refuse(
            column,
            (digits.str.contains(_AMBIGUOUS) & ~vouched).fill_null(False),
            *_IN_DOUBT,
        )
    return parse(mark).fill_null(parse("," if mark == "." else "."))
