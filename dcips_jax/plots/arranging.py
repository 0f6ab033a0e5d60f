"""Which factor of a table goes where in its figure. A factor is a column that tells rows apart."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from dcips_jax.errors import InputError, check_choice

MOST_COLUMNS = 6  # Of panels, unless the user asks for more.

#: One column's name, or several.
Names = str | Sequence[str] | None


class Choices(NamedTuple):
    """What the user chose."""

    x: str | None
    lines: str | None
    rows: list[str]
    columns: list[str]

    @property
    def names(self) -> list[str]:
        return [name for name in (self.x, self.lines, *self.rows, *self.columns) if name is not None]


class Arrangement(NamedTuple):
    """A place for every factor."""

    x: str | None  # None if no factor is left for it.
    lines: str | None
    rows: list[str]  # Each combination of their values has a row of panels.
    columns: list[str]
    is_wrapped: bool = False  # The columns' panels run on over several rows, since they make no grid.


def check_choices(table: pl.DataFrame, x: str | None, lines: str | None, rows: Names, columns: Names) -> Choices:
    choices = Choices(x=x, lines=lines, rows=_as_list(rows), columns=_as_list(columns))
    for name in choices.names:
        check_choice("column", name, table.columns)
        if choices.names.count(name) > 1:
            raise InputError(f"{name} is given two places in the figure; choose one of x, lines, rows and columns.")
    return choices


def _as_list(names: Names) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def is_quantity(values: pl.Series) -> bool:
    """Return whether every value is a number."""
    return values.dtype.is_numeric() and not values.has_nulls()


def possible_factors(table: pl.DataFrame, measure: str) -> list[str]:
    """The columns before the first result, which has a standard error, and then any later ones that hold no floats."""
    names = [name for name in table.columns if name not in (measure, "held_out", "status")]
    results = [name for name in table.columns if name == "mean" or f"{name}_se" in table.columns]
    if not results:
        return names

    leading = table.columns[: table.columns.index(results[0])]
    return [name for name in names if name in leading or not table[name].dtype.is_float()]


def needed_factors(table: pl.DataFrame, candidates: list[str], chosen: Sequence[str] = ()) -> list[str]:
    """The candidates that tell more rows apart than the chosen columns and the earlier candidates do.

    So a summary's best U and L, which follow from its setting, are none.
    """
    kept = list(chosen)
    distinct = _combinations(table, kept)
    for name in candidates:
        if name in kept or distinct == table.height:
            continue
        more = _combinations(table, [*kept, name])
        if more > distinct:
            kept.append(name)
            distinct = more
    return kept[len(chosen) :]


def _combinations(table: pl.DataFrame, names: Sequence[str]) -> int:
    return table.n_unique(list(names)) if names else 1


def with_bare_scenarios(table: pl.DataFrame, factors: list[str]) -> pl.DataFrame:
    """A comparison's table, in which a scenario's name no longer repeats the factors that have columns."""
    others = [name for name in factors if name not in ("scenario", "estimator")]
    bare_names = {}
    for row in table.unique("scenario").iter_rows(named=True):
        bare = row["scenario"]
        for name in others:
            value = row[name]
            if isinstance(value, float) and value.is_integer():  # pandas stores whole numbers with gaps as floats.
                pattern = rf"{int(value)}(\.0)?|{re.escape(str(value))}"
            else:
                pattern = re.escape(str(value))
            bare = re.sub(rf"(^|, ){re.escape(name)}=({pattern})(?=, |$)", "", bare)
        bare_names[row["scenario"]] = bare.removeprefix(", ")
    return table.with_columns(pl.col("scenario").replace(bare_names))


def arrange(table: pl.DataFrame, candidates: list[str], choices: Choices) -> Arrangement:
    """Keep the user's choices, and give every other factor a place."""
    free = _best_for_x_first(table, needed_factors(table, candidates, choices.names))

    x = choices.x
    lines = choices.lines
    if lines is None and "estimator" in free and (x is not None or len(free) > 1):
        lines = "estimator"
        free.remove(lines)
    if x is None and free:
        x = free.pop(0)
    if lines is None and free:
        lines = free.pop(0)

    free.sort(key=table.columns.index)
    if choices.rows and not choices.columns:
        return Arrangement(x=x, lines=lines, rows=choices.rows, columns=free)
    if choices.columns:
        return Arrangement(x=x, lines=lines, rows=[*choices.rows, *free], columns=choices.columns)

    rows, columns = _squarest_split(table, free)
    is_sparse = 2 * _combinations(table, free) <= _combinations(table, rows) * _combinations(table, columns)
    if is_sparse or (rows and not columns):
        return Arrangement(x=x, lines=lines, rows=[], columns=free, is_wrapped=True)
    return Arrangement(x=x, lines=lines, rows=rows, columns=columns)


def _best_for_x_first(table: pl.DataFrame, names: list[str]) -> list[str]:
    """Sort factors: quantities before names, then those with more values, and then U and L before the others."""

    def merit(name: str) -> tuple[bool, int, bool]:
        return is_quantity(table[name]), table[name].n_unique(), name in ("upper", "lower")

    return sorted(names, key=merit, reverse=True)


def _squarest_split(table: pl.DataFrame, names: list[str]) -> tuple[list[str], list[str]]:
    """Share the factors between the rows and the columns of a grid that is not too wide."""
    sizes = {name: table[name].n_unique() for name in names}

    def awkwardness(columns: tuple[str, ...]) -> tuple[bool, int, int]:
        width = math.prod(sizes[name] for name in columns)
        height = math.prod(sizes.values()) // width
        return width > MOST_COLUMNS, max(width, height), height

    splits = itertools.chain.from_iterable(itertools.combinations(names, count) for count in range(3))
    columns = list(min(splits, key=awkwardness))
    return [name for name in names if name not in columns], columns
