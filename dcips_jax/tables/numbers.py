"""Cells to float64, however a spreadsheet spelt them. An ambiguous number is refused, never guessed."""

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_choice
from dcips_jax.tables.source import Rows

_WORDS = dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero"), "1") | dict.fromkeys(
    ("false", "no", "falsch", "faux", "falso"), "0"
)
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234: a thousand, or a little over one?
# Numbers that are valid when the key is the decimal mark.
_FORMS = {
    ".": r"^[+-]?(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?(e[+-]?\d+)?$",
    ",": r"^[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?(e[+-]?\d+)?$",
}


def read_numbers(rows: Rows, columns: list[str], decimal: str | None = None) -> dict[str, np.ndarray]:
    """The columns as finite numbers."""
    if decimal is not None:
        check_choice("decimal mark", decimal, _FORMS)
    values = {column: _plain(rows, column) for column in columns}
    texts = [column for column in columns if not _is_numeric(rows.frame[column])]
    if decimal == "," or any(values[column].has_nulls() for column in texts):
        cells = {column: _tidy(rows.frame[column].cast(pl.String)) for column in texts}
        marks = {column: _marks(digits) for column, (digits, _) in cells.items()}
        in_file = set().union(*marks.values())
        for column, (digits, divisor) in cells.items():
            values[column] = _localised(rows, column, digits, decimal, marks[column], in_file) / divisor
    numbers = {}
    for column, series in values.items():
        numbers[column] = series.to_numpy()
        if not np.isfinite(numbers[column]).all():
            missing = rows.frame[column].cast(pl.String).str.strip_chars().fill_null("") == ""
            rows.refuse(column, missing, "the value is missing", "Fill it in, or remove the row.")
            rows.refuse(column, ~np.isfinite(numbers[column]), "not a finite number", "Correct or remove the row.")
    return numbers


def _is_numeric(values: pl.Series) -> bool:
    return values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null)


def _plain(rows: Rows, column: str) -> pl.Series:
    values = rows.frame[column]
    if _is_numeric(values):
        return values.cast(pl.Float64)
    if values.dtype not in (pl.String, pl.Categorical, pl.Enum):
        raise InputError(f"{rows.name}, column {column!r} holds {values.dtype}; give one number a row.")
    return values.cast(pl.String).cast(pl.Float64, strict=False)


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
    rows: Rows, column: str, digits: pl.Series, decimal: str | None, in_column: set[str], in_file: set[str]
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
            "the mark may be a decimal or a thousands mark",
            "Name the decimal mark with --decimal . or --decimal ,",
        )
    return parse(mark).fill_null(parse("," if mark == "." else "."))
