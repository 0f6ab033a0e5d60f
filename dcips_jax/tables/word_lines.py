"""Lines that are cut into words, as ARFF and libsvm have them. A sparse line's words are indices and values in turn."""

import dataclasses
from typing import Self

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.chunks import Origin
from dcips_jax.tables.text import BLANK, TextFile


@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines of a file that are neither blank nor comments."""

    text: pl.Series
    origin: Origin

    @classmethod
    def of(cls, file: TextFile, comment: str) -> Self:
        text = pl.concat(pl.Series(chunk.lines()).cast(pl.String) for chunk in file.chunks())
        text = text.str.strip_chars(BLANK)
        is_filled = (text != "") & ~text.str.starts_with(comment)
        return cls(text.filter(is_filled), Origin(file.name, "line", np.flatnonzero(is_filled) + 1))

    def after(self, count: int) -> Self:
        return type(self)(self.text[count:], self.origin._replace(numbers=self.origin.numbers[count:]))

    def refuse(self, bad: pl.Series, problem: str) -> None:
        if bad.any():
            raise InputError(f"{self.origin.place(bad.arg_true()[0])}: {problem}.")


def first_line(file: TextFile, comment: str) -> str:
    """The first line of a file's head that is neither blank nor a comment, or else no text."""
    stripped = (line.strip(BLANK) for line in file.head)
    return next((line for line in stripped if line and not line.startswith(comment)), "")


class SparseCells:
    """The cells that sparse lines list."""

    def __init__(self, lines: Lines, words: pl.Series) -> None:
        """`words` has a list for each line."""
        indices = words.list.gather_every(2).cast(pl.List(pl.UInt32), strict=False).list.drop_nulls()
        lines.refuse(2 * indices.list.len() != words.list.len(), "not pairs of an index and a value")
        lines.refuse(indices.list.n_unique() != indices.list.len(), "an index is given twice")
        self.largest_indices = indices.list.max()  # By line.

        cells = pl.DataFrame({"index": indices, "value": words.list.gather_every(2, offset=1)}).with_row_index("row")
        cells = cells.filter(indices.list.len() > 0).explode("index", "value")
        self._by_index = {index: group for (index,), group in cells.group_by("index")}
        self._rows = len(words)

    def has(self, index: int) -> bool:
        return index in self._by_index

    def column(self, index: int, default: str) -> pl.Series:
        """The value of each line, which is `default` where the line has none."""
        column = pl.repeat(default, self._rows, eager=True)
        if not self.has(index):
            return column
        return column.scatter(self._by_index[index]["row"], self._by_index[index]["value"])


def as_numbers(lines: Lines, words: pl.Series, what: str) -> pl.Series:
    """A word of each line as a number. A null stays one."""
    numbers = words.cast(pl.Float64, strict=False)
    lines.refuse(numbers.is_null() & words.is_not_null(), f"{what} is not a number, with a point as its decimal mark")
    return numbers
