"""A table that has been opened but not read, and the rows read from it."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Rows:
    """Columns as the source stored them, and where each row came from."""

    name: str
    frame: pl.DataFrame
    unit: str  # "line" or "row"
    numbers: Sequence[int] | np.ndarray

    def __post_init__(self) -> None:
        if self.frame.is_empty():
            raise InputError(f"{self.name} has a header but no rows; add some.")

    def refuse(self, column: str, bad: np.ndarray | pl.Series, problem: str, remedy: str) -> None:
        """Raise if any row is bad, naming the first and counting them all."""
        bad = np.asarray(bad)
        if bad.any():
            first, count = int(bad.argmax()), int(bad.sum())
            value = self.frame[column][first]
            shown = "" if value is None or not str(value).strip() else f" ({str(value)[:60]!r})"
            raise InputError(
                f"{self.name}, {self.unit} {self.numbers[first]}, column {column!r}: {problem}{shown}; "
                f"{count:,} {'row' if count == 1 else 'rows'} in all. {remedy}"
            )

    def keys(self, column: str) -> pl.Series:
        """A column as names: trimmed text, in which 7 and 7.0 are the same, but 7.000 may be 7000."""
        values = self.frame[column]
        if values.dtype.is_nested() or values.dtype in (pl.Object, pl.Binary):
            raise InputError(f"{self.name}, column {column!r} holds {values.dtype}; give one name a row.")
        if values.dtype.is_float():
            values = values.fill_nan(None)
        text = values.cast(pl.String)
        if not values.dtype.is_integer():
            text = text.str.strip_chars().str.normalize("NFC").str.replace(r"^(-?\d+)[.,](0|00|0{4,})$", "${1}")
        self.refuse(column, text.fill_null("") == "", "the value is missing", "Fill it in, or remove the row.")
        return text


class Source(NamedTuple):
    name: str
    columns: list[str]
    read: Callable[[list[str]], Rows]

    def find(self, names: Iterable[str]) -> str | None:
        """The column of the first name that has one, whatever its case, spaces and underscores."""
        for name in names:
            matches = [column for column in self.columns if normalise(column) == normalise(name)]
            if len(matches) > 1:
                raise InputError(f"{self.name} has {len(matches)} columns called {name!r}; rename all but one.")
            if matches:
                return matches[0]
        return None

    def require(self, names: Sequence[str], remedy: str) -> str:
        found = self.find(names)
        if found is None:
            shown = ", ".join(repr(column[:40]) for column in self.columns[:12])
            raise InputError(
                f"{self.name} has no column {' or '.join(map(repr, names))}; it has "
                f"{shown or 'none'}{' and more' * (len(self.columns) > 12)}. {remedy}"
            )
        return found


def normalise(name: str) -> str:
    return re.sub(r"[\s_.\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())
