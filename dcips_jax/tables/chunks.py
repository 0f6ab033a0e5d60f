"""Raw rows of a table that remember where they came from, so that a refusal can name the line."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.names import as_choices, as_names, holds_names

CHUNK_ROWS = 2**19
FILL_IN = "Fill in its true value. Removing such rows biases the result, unless they are missing purely by chance."

_SHOWN_CHARACTERS = 60


class Origin(NamedTuple):
    """Where some consecutive rows of a chunk came from."""

    name: str  # The table's, as messages call it.
    noun: str  # What the table calls a row: "line", "row" or "record".
    numbers: Sequence[int] | np.ndarray  # Each row's number in the table, from 1.

    @classmethod
    def after(cls, name: str, noun: str, skipped: int, rows: int) -> Self:
        """The origin of so many `rows`, which follow the `skipped` first ones of a table."""
        first = skipped + 1
        return cls(name=name, noun=noun, numbers=range(first, first + rows))

    def place(self, row: int) -> str:
        return f"{self.name}, {self.noun} {self.numbers[row]}"


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Some rows of a table, with the columns as the table stored them."""

    frame: pl.DataFrame
    origins: Sequence[Origin]  # They cover the rows in order.
    complete: bool = False  # It is known to be the whole table.

    @property
    def name(self) -> str:
        return self.origins[0].name

    def place(self, row: int) -> str:
        """Where the user finds a row, such as "log.csv, line 7"."""
        for origin in self.origins:
            if row < len(origin.numbers):
                return origin.place(row)
            row -= len(origin.numbers)
        raise IndexError(row)

    def refuse(self, column: str, bad: np.ndarray | pl.Series, problem: str, remedy: str) -> None:
        """Raise if any row is bad, naming the first and counting them all."""
        bad = np.asarray(bad)
        if not bad.any():
            return

        first = int(bad.argmax())
        (value,) = self.frame[column].slice(first, 1).to_list()
        if value is not None and str(value).strip():
            problem += f" ({str(value)[:_SHOWN_CHARACTERS]!r})"

        count = int(bad.sum())
        rows = "row" if count == 1 else "rows"
        extent = "in all" if self.complete else "so far"
        raise InputError(f"{self.place(first)}, column {column!r}: {problem}; {count:,} {rows} {extent}. {remedy}")

    def keep(self, wanted: np.ndarray) -> Self:
        """The rows for which `wanted` is true."""
        if wanted.all():
            return self

        origins = []
        start = 0
        for origin in self.origins:
            stop = start + len(origin.numbers)
            numbers = np.asarray(origin.numbers)[wanted[start:stop]]
            origins.append(origin._replace(numbers=numbers))
            start = stop
        return dataclasses.replace(self, frame=self.frame.filter(wanted), origins=origins)

    def names(self, column: str) -> pl.Series:
        """A column as names. A missing one is null."""
        values = self.frame[column]
        if not holds_names(values):
            raise InputError(f"{self.name}, column {column!r} holds {values.dtype}; give one name a row.")
        return as_names(values)

    def keys(self, column: str, remedy: str = FILL_IN) -> pl.Series:
        """A column as names. A missing one is refused."""
        names = self.names(column)
        self.refuse(column, names.is_null(), "the value is missing", remedy)
        return names

    def choices(self, column: str) -> pl.Series:
        """A column as names that are to be matched with those of another."""
        return as_choices(self.keys(column))


def join(chunks: Sequence[Chunk]) -> Chunk:
    """All the chunks of a table as one."""
    frame = pl.concat([chunk.frame for chunk in chunks], how="vertical_relaxed")
    origins = [origin for chunk in chunks for origin in chunk.origins]
    return Chunk(frame=frame, origins=origins, complete=True)
