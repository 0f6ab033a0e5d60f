"""Turn cells into float64, however a spreadsheet spelt them. An ambiguous number is refused, never guessed.

A cell proves a decimal mark if it is a number with that mark and is none with the other: 0.5 and 1,234.5 prove the
point, while 7 and 1.234 prove nothing.
"""

import collections
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_choice, option
from dcips_jax.tables.chunks import FILL_IN, Chunk
from dcips_jax.tables.names import BOOLEANS, TEXT_TYPES

EXACT_IN_FLOATS = 2**53  # Larger whole numbers lose digits as floats, so different ids would merge.

_POINT = "."
_COMMA = ","
_OTHER_MARK = {_POINT: _COMMA, _COMMA: _POINT}

# For each decimal mark, the numbers that are valid with it.
_VALID = {
    _POINT: r"^[+-]?(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?(e[+-]?\d+)?$",
    _COMMA: r"^[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[+-]?\d+)?$",
}
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 may be over a thousand, or a little over one.
_THOUSANDS_SPACE = "[ '\u2019]"
_SPACED_THOUSANDS = rf"^[+-]?\d{{1,3}}({_THOUSANDS_SPACE}\d{{3}})+([.,]\d*)?$"

_WORDS = BOOLEANS | {"yes": "1", "no": "0"}
_MISSING = ["", "-", "?", "#n/a", "n/a", "na", "nan", "none", "null", "\\n"]
_GLANCED_ROWS = 1000  # A plain column's mark is looked for in so many rows of each chunk.


class _Tidied(NamedTuple):
    digits: pl.Series  # Digits, signs and marks alone.
    divisor: pl.Series  # It is 100 for a percentage, and otherwise 1.


class NumberReader:
    """Reads a table's chunks in order. What one chunk proves about the decimal mark holds for the later ones."""

    def __init__(self, decimal: str | None = None) -> None:
        """`decimal` is the mark, if the user named it."""
        self.decimal = None if decimal is None else check_choice("decimal mark", decimal, _VALID)

        # By column: the marks that it has proved, and a row whose cell such as 1.234 was taken at face value.
        self._proved: dict[str, set[str]] = collections.defaultdict(set)
        self._taken_at_face_value: dict[str, Chunk] = {}

    def read(
        self, chunk: Chunk, columns: list[str], infinite: Collection[str] = (), optional: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """The columns as finite numbers. Those in `infinite` may also be -inf, and blanks in `optional` become NaN."""
        values = {column: _read_plain(chunk, column) for column in columns}
        texts = [column for column in columns if not _is_numeric(chunk.frame[column])]

        if self.decimal == _COMMA:
            values |= self._read_spelt(chunk, texts)
        elif any(_COMMA in self._proved[column] or values[column].has_nulls() for column in texts):
            # A plain column that proves its decimal point needs no second look, which is slow.
            spelt = [column for column in texts if values[column].has_nulls() or not self._has_point(chunk, column)]
            values |= self._read_spelt(chunk, spelt)
        elif self.decimal is None and not chunk.complete:
            for column in texts:
                self._remember_doubt(chunk, column)

        numbers = {}
        for column, series in values.items():
            if column in optional:
                numbers[column] = _finite_or_missing(chunk, column, series.to_numpy())
            else:
                numbers[column] = _finite(chunk, column, series.to_numpy(), may_be_infinite=column in infinite)
        return numbers

    def _has_point(self, chunk: Chunk, column: str) -> bool:
        """Whether the column has proved the point alone, once the first rows of this chunk are counted in."""
        first_cells = chunk.frame[column].head(_GLANCED_ROWS).cast(pl.String)
        self._proved[column] |= _proved_marks(first_cells)
        return self._proved[column] == {_POINT}

    def _remember_doubt(self, chunk: Chunk, column: str) -> None:
        """Keep the first cell that was misread if a later chunk proves the comma."""
        if self._proved[column]:
            return
        cells = chunk.frame[column].cast(pl.String)
        self._proved[column] |= _proved_marks(cells.head(_GLANCED_ROWS))
        if self._proved[column]:
            return

        is_ambiguous = cells.str.contains(_AMBIGUOUS).to_numpy()
        if is_ambiguous.any():
            is_first = np.arange(len(cells)) == is_ambiguous.argmax()
            self._taken_at_face_value.setdefault(column, chunk.keep(is_first))

    def _read_spelt(self, chunk: Chunk, columns: list[str]) -> dict[str, pl.Series]:
        """Read columns that may have commas, percentages, currencies and the like. What is no number is null."""
        tidied = {column: _tidy(chunk.frame[column].cast(pl.String)) for column in columns}
        for column, cells in tidied.items():
            self._proved[column] |= _proved_marks(cells.digits)

        for column, earlier_row in self._taken_at_face_value.items():
            if self._likely_mark(column) == _COMMA:
                _refuse_ambiguous(earlier_row, column, np.array([True]))

        return {column: self._parse(chunk, column, cells.digits) / cells.divisor for column, cells in tidied.items()}

    def _parse(self, chunk: Chunk, column: str, digits: pl.Series) -> pl.Series:
        if self.decimal is not None:
            return _parse_with(digits, self.decimal)

        mark = self._likely_mark(column)
        if len(self._proved[column]) != 1:
            is_ambiguous = digits.str.contains(_AMBIGUOUS)
            if len(self._proved_in_table()) == 1:
                # Other columns can vouch for a decimal mark, but not for a thousands mark.
                is_ambiguous &= ~digits.str.contains(mark, literal=True)
            _refuse_ambiguous(chunk, column, is_ambiguous.fill_null(False))

        with_other_mark = _parse_with(digits, _OTHER_MARK[mark])
        return _parse_with(digits, mark).fill_null(with_other_mark)

    def _likely_mark(self, column: str) -> str:
        """The comma if the column proves it alone, or if the column proves nothing and the table proves it alone."""
        proved = self._proved[column] or self._proved_in_table()
        return _COMMA if proved == {_COMMA} else _POINT

    def _proved_in_table(self) -> set[str]:
        return set().union(*self._proved.values())


def find_words(text: pl.Series) -> pl.Series:
    """Whether each cell is neither missing nor a number, in any spelling."""
    cells = text.fill_null("").str.strip_chars().str.to_lowercase()
    digits = _tidy(cells).digits
    is_spelt = digits.str.contains("|".join(_VALID.values())) & digits.str.contains(r"\d")
    return ~(is_spelt | cells.cast(pl.Float64, strict=False).is_not_null() | cells.is_in(_MISSING))


def _is_numeric(values: pl.Series) -> bool:
    return values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null)


def _read_plain(chunk: Chunk, column: str) -> pl.Series:
    """Read a column quickly, as programs write numbers. Any other cell is null."""
    values = chunk.frame[column]
    if _is_numeric(values):
        return values.cast(pl.Float64)
    if values.dtype not in TEXT_TYPES:
        raise InputError(f"{chunk.name}, column {column!r} holds {values.dtype}; give one number a row.")

    text = values.cast(pl.String)
    first = text[0] if len(text) else None
    if first is not None and first.lower() in _WORDS:
        text = text.str.to_lowercase().replace(_WORDS)
    return text.cast(pl.Float64, strict=False)


def _finite(chunk: Chunk, column: str, numbers: np.ndarray, may_be_infinite: bool) -> np.ndarray:
    """The numbers that were read from a column, unless one is missing or is not finite."""
    if np.isfinite(numbers).all():
        return numbers

    text = chunk.frame[column].cast(pl.String).fill_null("")
    text = text.str.strip_chars().str.to_lowercase()
    chunk.refuse(column, text == "", "the value is missing", FILL_IN)

    is_allowed = np.isfinite(numbers)
    if may_be_infinite:
        is_spelt_out = text.is_in(["-inf", "-infinity"]).to_numpy()
        numbers = np.where(is_spelt_out, -np.inf, numbers)
        is_allowed |= numbers == -np.inf
    chunk.refuse(column, ~is_allowed, "not a finite number", FILL_IN)
    return numbers


def _finite_or_missing(chunk: Chunk, column: str, numbers: np.ndarray) -> np.ndarray:
    """The numbers that were read from a column, which are NaN where a cell is blank or says that it is missing."""
    is_bad = ~np.isfinite(numbers)
    if is_bad.any():
        text = chunk.frame[column].filter(is_bad).cast(pl.String).fill_null("")
        is_missing = text.str.strip_chars().str.to_lowercase().is_in(_MISSING)
        is_bad[is_bad] = ~is_missing.to_numpy()
        chunk.refuse(column, is_bad, "not a finite number", "Give a number or a blank; give a category as 0 or 1.")
    return numbers


def _tidy(text: pl.Series) -> _Tidied:
    text = text.str.normalize("NFKC").str.strip_chars()
    text = text.str.to_lowercase().replace(_WORDS)

    # Typesetters write a minus as a longer dash, and accountants as brackets. An apostrophe marks a cell as text.
    text = text.str.replace_all("[\u2212\u2013]", "-")
    text = text.str.replace(r"^\((.*)\)$", "-${1}")
    text = text.str.strip_prefix("'")

    is_percentage = text.str.ends_with("%")
    divisor = pl.select(pl.when(is_percentage).then(100.0).otherwise(1.0)).to_series()
    text = text.str.replace(r"\s*%$", "")

    # Amounts in several currencies keep their signs, and so are refused.
    currencies = text.str.extract("([$€£¥])").drop_nulls().unique()
    if len(currencies) == 1:
        currency = f"[{currencies[0]}]"
        text = text.str.replace(rf"^([+-]?){currency}\s*|\s*{currency}$", "${1}")

    is_spaced = text.str.contains(_SPACED_THOUSANDS).fill_null(False)
    digits = text.str.replace_all(_THOUSANDS_SPACE, "").zip_with(is_spaced, text)
    return _Tidied(digits=digits, divisor=divisor)


def _proved_marks(digits: pl.Series) -> set[str]:
    valid_with_point = digits.str.contains(_VALID[_POINT])
    valid_with_comma = digits.str.contains(_VALID[_COMMA])

    marks = set()
    if (valid_with_point & ~valid_with_comma).any():
        marks.add(_POINT)
    if (valid_with_comma & ~valid_with_point).any():
        marks.add(_COMMA)
    return marks


def _parse_with(digits: pl.Series, mark: str) -> pl.Series:
    """The numbers that the cells are with this decimal mark. A cell that is not valid with it is null."""
    is_valid = digits.str.contains(_VALID[mark]).fill_null(False)
    plain = digits.str.replace_all(_OTHER_MARK[mark], "", literal=True)
    plain = plain.str.replace(_COMMA, _POINT)
    return plain.set(~is_valid, None).cast(pl.Float64, strict=False)


def _refuse_ambiguous(chunk: Chunk, column: str, is_ambiguous: np.ndarray | pl.Series) -> None:
    remedy = f"Name the decimal mark with {option('decimal', _POINT)} or {option('decimal', _COMMA)}"
    chunk.refuse(column, is_ambiguous, "the mark may be a decimal or a thousands mark", remedy)
