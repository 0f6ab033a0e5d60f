"""Cells as names, such as those of actions and users, so that two spellings of one name compare equal."""

import re
import unicodedata

import numpy as np
import polars as pl

#: The types in which polars holds text.
TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)

#: Truth values as spreadsheets in several languages write them, and the digit that each stands for.
BOOLEANS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero"), "1"),
    **dict.fromkeys(("false", "falsch", "faux", "falso"), "0"),
}

# Three zeros are left out, since 7.000 may be 7000.
_WHOLE_NUMBER_WITH_ZEROS = r"^(-?\d+)[.,](0|00|0{4,})$"
_PRINTABLE_IN_HEXADECIMAL = "^([2-6].|7[^f])*$"


def normalise(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_.\-\ufeff\u200b]", "", folded)


def holds_names(values: pl.Series) -> bool:
    """Whether `as_names` can read a column of this type."""
    return not (values.dtype.is_nested() or values.dtype in (pl.Object, pl.Duration))


def as_names(values: pl.Series) -> pl.Series:
    """The values as trimmed text, in which 7 and 7.0 are the same. A blank becomes null."""
    if values.dtype.is_integer():
        return values.cast(pl.String)
    if values.dtype == pl.Binary:
        values = _spelt_out(values)
    if values.dtype.is_float():
        values = values.fill_nan(None)
    text = values.cast(pl.String)

    # Names repeat, so it is quicker to tidy each only once.
    distinct = text.unique()
    tidy = distinct.str.strip_chars().str.normalize("NFC")
    tidy = tidy.str.replace(_WHOLE_NUMBER_WITH_ZEROS, "${1}")
    tidy = tidy.replace("", None)
    if tidy.equals(distinct):
        return text
    return text.replace(distinct, tidy)


def as_choices(names: pl.Series) -> pl.Series:
    """The names with true spelt as 1 and false as 0, so that they match those of another column."""
    distinct = names.unique()
    is_boolean = distinct.str.to_lowercase().is_in(list(BOOLEANS))
    booleans = distinct.filter(is_boolean)
    if booleans.is_empty():
        return names

    digits = booleans.str.to_lowercase().replace(BOOLEANS)
    return names.replace(booleans, digits)


def as_choice(name: object) -> str | None:
    """One name that a user gives, spelt as `as_choices` spells a column's. It is None if it is blank."""
    return as_choices(as_names(pl.Series([str(name)])))[0]


def in_order_of_appearance(names: pl.Series) -> np.ndarray:
    """The names as numbers from 0, so that their spelling does not matter."""
    return names.cast(pl.Enum(names.unique(maintain_order=True))).to_physical().to_numpy()


def _spelt_out(values: pl.Series) -> pl.Series:
    """Bytes as the ASCII text that they are, or else in hexadecimal. Sixteen of them are spelt as a UUID."""
    digits = pl.first().bin.encode("hex")
    is_text = digits.str.contains(_PRINTABLE_IN_HEXADECIMAL)
    text = pl.when(is_text).then(pl.first()).cast(pl.String)
    uuid = digits.str.replace("^(.{8})(.{4})(.{4})(.{4})(.{12})$", "${1}-${2}-${3}-${4}-${5}")
    return values.to_frame().select(pl.coalesce(text, uuid)).to_series()
