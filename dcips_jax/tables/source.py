"""A table that has been opened but not read, and the rows read from it."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, Notice

CHUNK_ROWS = 2**19
# As spreadsheets in several languages write them.
BOOLEANS = dict.fromkeys(("true", "wahr", "vrai", "verdadero"), "1") | dict.fromkeys(
    ("false", "falsch", "faux", "falso"), "0"
)
EXACT_IN_FLOATS = 2**53  # Larger whole numbers lose digits as floats, so different ids would merge.
FILL_IN = "Fill in its true value. Removing such rows biases the result, unless they are missing purely by chance."


class ExpectedColumns(NamedTuple):
    """The column names that tell a header from a title, and a table's sheet from the others."""

    needed: Sequence[Collection[str]]  # For each column that the table must have, the names that it may go by.
    optional: Collection[str] = ()

    @property
    def names(self) -> list[str]:
        return [name for names in (*self.needed, self.optional) for name in names]


class Origin(NamedTuple):
    name: str
    unit: str  # "line", "row" or "record"
    numbers: Sequence[int] | np.ndarray

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.numbers[row]}"


@dataclasses.dataclass(frozen=True)
class Chunk:
    """A chunk of a table: columns as the source stored them, and where each row came from."""

    frame: pl.DataFrame
    origins: Sequence[Origin]
    complete: bool = False  # It is known to be the whole table.

    @property
    def name(self) -> str:
        return self.origins[0].name

    def place(self, row: int) -> str:
        for origin in self.origins:
            if row < len(origin.numbers):
                return origin.place(row)
            row -= len(origin.numbers)
        raise IndexError(row)

    def refuse(self, column: str, bad: np.ndarray | pl.Series, problem: str, remedy: str) -> None:
        """Raise if any row is bad, naming the first and counting them all."""
        bad = np.asarray(bad)
        if bad.any():
            first, count = int(bad.argmax()), int(bad.sum())
            value = self.frame[column][first : first + 1].to_list()[0]
            shown = "" if value is None or not str(value).strip() else f" ({str(value)[:60]!r})"
            raise InputError(
                f"{self.place(first)}, column {column!r}: {problem}{shown}; {count:,} "
                f"{'row' if count == 1 else 'rows'} {'in all' if self.complete else 'so far'}. {remedy}"
            )

    def keep(self, wanted: np.ndarray) -> Self:
        if wanted.all():
            return self
        masks = np.split(wanted, np.cumsum([len(origin.numbers) for origin in self.origins])[:-1])
        origins = [x._replace(numbers=np.asarray(x.numbers)[mask]) for x, mask in zip(self.origins, masks, strict=True)]
        return dataclasses.replace(self, frame=self.frame.filter(wanted), origins=origins)

    def keys(self, column: str, remedy: str = FILL_IN) -> pl.Series:
        """A column as names, none of them missing."""
        if not holds_names(self.frame[column]):
            raise InputError(f"{self.name}, column {column!r} holds {self.frame[column].dtype}; give one name a row.")
        names = as_names(self.frame[column])
        self.refuse(column, names.is_null(), "the value is missing", remedy)
        return names

    def choices(self, column: str) -> pl.Series:
        """A column as names that are to be matched with another's."""
        return as_choices(self.keys(column))


def as_choices(names: pl.Series) -> pl.Series:
    """True is 1, and false is 0."""
    distinct = names.unique()
    booleans = distinct.filter(distinct.str.to_lowercase().is_in(list(BOOLEANS)))
    return names.replace(booleans, booleans.str.to_lowercase().replace(BOOLEANS)) if len(booleans) else names


def holds_names(values: pl.Series) -> bool:
    return not (values.dtype.is_nested() or values.dtype in (pl.Object, pl.Duration))


def as_names(values: pl.Series) -> pl.Series:
    """Trimmed text, in which 7 and 7.0 are the same, but 7.000 may be 7000. A blank is null."""
    if values.dtype.is_integer():
        return values.cast(pl.String)
    if values.dtype == pl.Binary:
        values = _spelt_out(values)
    text = (values.fill_nan(None) if values.dtype.is_float() else values).cast(pl.String)
    distinct = text.unique()
    tidy = distinct.str.strip_chars().str.normalize("NFC").str.replace(r"^(-?\d+)[.,](0|00|0{4,})$", "${1}")
    tidy = tidy.replace("", None)
    return text if tidy.equals(distinct) else text.replace(distinct, tidy)


def _spelt_out(values: pl.Series) -> pl.Series:
    """Bytes as the ASCII text that they are, or else in hexadecimal; 16 of them as a UUID."""
    digits = pl.first().bin.encode("hex")
    is_text = digits.str.contains("^([2-6].|7[^f])*$")
    text = pl.when(is_text).then(pl.first()).cast(pl.String)
    uuid = digits.str.replace("^(.{8})(.{4})(.{4})(.{4})(.{12})$", "${1}-${2}-${3}-${4}-${5}")
    return values.to_frame().select(pl.coalesce(text, uuid)).to_series()


def join(chunks: Sequence[Chunk]) -> Chunk:
    frame = pl.concat([rows.frame for rows in chunks], how="vertical_relaxed")
    return Chunk(frame, [origin for rows in chunks for origin in rows.origins], complete=True)


@dataclasses.dataclass(frozen=True)
class Source:
    name: str
    columns: list[str]
    # The named columns, from the start. It can be called again. Given a number, it may stop after that many rows.
    chunks: Callable[[list[str], int | None], Iterator[Chunk]]
    is_text: bool = False
    roles: Mapping[str, str] = dataclasses.field(default_factory=dict)  # The columns' roles, if the format fixes them.
    notices: Sequence[Notice] = ()
    nested: Collection[str] = ()  # The columns that are fields inside another.
    lengths: Mapping[str, int | None] = dataclasses.field(default_factory=dict)  # Where columns can differ in it.
    flawed: Collection[str] = ()  # The columns whose reading would be refused.
    headless: bool = False  # Its first line, and the line taken for its header, look like data.

    def read(self, columns: list[str]) -> Iterator[Chunk]:
        """The chunks that have rows. A table with none is refused."""
        empty = True
        for rows in self.chunks(list(dict.fromkeys(columns)), None):
            if len(rows.frame):
                empty = False
                yield rows
        if empty:
            raise InputError(f"{self.name} has a header but no rows; add some.")

    def read_all(self, columns: list[str]) -> Chunk:
        return join(list(self.read(columns)))

    def sample(self, columns: list[str], count: int) -> Iterator[pl.DataFrame]:
        """The first rows, in chunks."""
        for rows in self.chunks(columns, count):
            yield rows.frame.head(count)
            count -= len(rows.frame)
            if count <= 0:
                return

    def can_accompany(self, column: str | None, other: str) -> bool:
        """Whether a column that is not needed can be read beside one that is."""
        return column is not None and column not in self.flawed and self.lengths.get(column) == self.lengths.get(other)

    def find(self, names: Iterable[str]) -> str | None:
        """The column of the first name that has one, whatever its case, spaces and underscores.

        A nested field needs its dots, so that action.prob is never taken for action_prob.
        """
        for name in names:
            matches = [column for column in self.columns if normalise(column) == normalise(name)]
            matches = [x for x in matches if x not in self.nested or x.count(".") == name.count(".")]
            if len(matches) > 1 and any("." in column for column in matches) and matches.count(name) == 1:
                return name  # A nested field beside a flat column, such as a.b and a_b.
            if len(matches) > 1:
                raise InputError(f"{self.name} has {len(matches)} columns called {name!r}; rename all but one.")
            if matches:
                return matches[0]
        return None

    def require(self, names: Sequence[str], remedy: str) -> str:
        found = self.find(names)
        if found is None and self.headless:
            raise InputError(
                f"{self.name} has no header: it starts with a line of data. Save it as a table, such as CSV, whose "
                f"first line names the columns, {names[0]!r} among them."
            )
        if found is None:
            shown = ", ".join(repr(column[:40]) for column in self.columns[:12])
            raise InputError(
                f"{self.name} has no column {' or '.join(map(repr, names))}; it has "
                f"{shown or 'none'}{' and more' * (len(self.columns) > 12)}. {remedy}"
            )
        return found


def normalise(name: str) -> str:
    return re.sub(r"[\s_.\-\ufeff\u200b]", "", unicodedata.normalize("NFKC", name).casefold())
