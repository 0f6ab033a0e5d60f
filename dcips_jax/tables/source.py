"""A table that has been opened but not read."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from dcips_jax.errors import InputError, Notice
from dcips_jax.tables.chunks import Chunk, join
from dcips_jax.tables.names import normalise

_SHOWN_COLUMNS = 12
_SHOWN_CHARACTERS = 40


class ExpectedColumns(NamedTuple):
    """The column names that tell a header from a title, and a table's sheet from the others."""

    needed: Sequence[Collection[str]]  # For each column that the table must have, the names that it may go by.
    optional: Collection[str] = ()

    @property
    def names(self) -> list[str]:
        needed = [name for alternatives in self.needed for name in alternatives]
        return [*needed, *self.optional]


@dataclasses.dataclass(frozen=True)
class Source:
    """An opened table of any format.

    Attributes:
        name: What messages call it.
        columns: The names of its columns.
        chunks: Reads the named columns from the start, and can be called again. If its second argument is a
            number, it may stop after so many rows.
        is_text: Whether it is read as text.
        roles: The column of each role, if the format fixes them.
        notices: What the user should know about how it is read.
        nested: The columns that are fields inside another.
        lengths: Each column's length, if the format lets them differ.
        flawed: The columns whose reading would be refused.
        headless: Whether its first line, and the line taken for its header, look like data.
        categorical: The columns that the file declares to hold categories.
    """

    name: str
    columns: list[str]
    chunks: Callable[[list[str], int | None], Iterator[Chunk]]
    is_text: bool = False
    roles: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notices: Sequence[Notice] = ()
    nested: Collection[str] = ()
    lengths: Mapping[str, int | None] = dataclasses.field(default_factory=dict)
    flawed: Collection[str] = ()
    headless: bool = False
    categorical: Sequence[str] = ()

    def read(self, columns: list[str]) -> Iterator[Chunk]:
        """The chunks that have rows. A table with none is refused."""
        distinct = list(dict.fromkeys(columns))
        is_empty = True
        for chunk in self.chunks(distinct, None):
            if len(chunk.frame):
                is_empty = False
                yield chunk
        if is_empty:
            raise InputError(f"{self.name} has a header but no rows; add some.")

    def read_all(self, columns: list[str]) -> Chunk:
        return join(list(self.read(columns)))

    def sample(self, columns: list[str], count: int) -> Iterator[pl.DataFrame]:
        """The first `count` rows, in chunks."""
        left = count
        for chunk in self.chunks(columns, count):
            yield chunk.frame.head(left)
            left -= len(chunk.frame)
            if left <= 0:
                return

    def can_accompany(self, column: str | None, other: str) -> bool:
        """Whether `column`, which is not needed, can be read beside `other`, which is."""
        if column is None or column in self.flawed:
            return False
        return self.lengths.get(column) == self.lengths.get(other)

    def find(self, names: Iterable[str]) -> str | None:
        """The column of the first name that has one, whatever its case, spaces and underscores."""
        for name in names:
            matches = [column for column in self.columns if self._goes_by(column, name)]
            if not matches:
                continue
            if len(matches) == 1:
                return matches[0]

            # A nested field may stand beside a flat column, as a.b beside a_b. The exact spelling then decides.
            any_has_dots = any("." in column for column in matches)
            if any_has_dots and matches.count(name) == 1:
                return name
            raise InputError(f"{self.name} has {len(matches)} columns called {name!r}; rename all but one.")
        return None

    def require(self, names: Sequence[str], remedy: str) -> str:
        """The column that `find` gives. A table without one is refused."""
        found = self.find(names)
        if found is not None:
            return found
        if self.headless:
            raise InputError(
                f"{self.name} has no header: it starts with a line of data. Save it as a table, such as CSV, whose "
                f"first line names the columns, {names[0]!r} among them."
            )

        wanted = " or ".join(map(repr, names))
        shown = ", ".join(repr(column[:_SHOWN_CHARACTERS]) for column in self.columns[:_SHOWN_COLUMNS])
        if len(self.columns) > _SHOWN_COLUMNS:
            shown += " and more"
        raise InputError(f"{self.name} has no column {wanted}; it has {shown or 'none'}. {remedy}")

    def _goes_by(self, column: str, name: str) -> bool:
        """A nested field needs its dots, so that action.prob is never taken for action_prob."""
        if normalise(column) != normalise(name):
            return False
        return column not in self.nested or column.count(".") == name.count(".")
