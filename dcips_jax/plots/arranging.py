"""Which factor of a table goes where in its figure. A factor is a column that tells rows apart."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from dcips_jax.errors import InputError, check_choice
from dcips_jax.studies.results import marks
from dcips_jax.tables.short_labels import distinct_texts

MOST_COLUMNS = 6  # Of panels, unless the user asks for more.

#: A study gives these as results, and some have no standard error to show it.
_RESULTS = (
    "bias",
    "squared_bias",
    "variance",
    "mse",
    "relative_mse",
    "gap",
    "mae",
    "coverage",
    "width",
    "failures",
    "overlap_warning_rate",
    "target_value",
    "logging_value",
    "effective_sample_size",
    "repetitions",
    "status",
    "worst_scenario",
)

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


def as_texts(values: pl.Series, null: str = "default") -> pl.Series:
    """The values as people read them. Those that differ have different texts."""
    distinct = values.drop_nulls().unique().to_list()
    texts = dict(zip(distinct, distinct_texts(distinct), strict=True))
    return pl.Series(values.name, [texts.get(value, null) for value in values], pl.String)


class Candidates(NamedTuple):
    """The columns that may be factors."""

    leading: list[str]  # Those before the first result, as a study's factors are.
    added: list[str]  # Later ones that hold no floats, such as a label that the user added.
    doubtful: list[str]  # Floats that are more likely results. Those with fewest values come first.

    @property
    def names(self) -> list[str]:
        return [*self.leading, *self.added, *self.doubtful]


def possible_factors(table: pl.DataFrame, measure: str) -> Candidates:
    measured = [name for name in table.columns if name == "mean" or f"{name}_se" in table.columns]
    first_result = table.columns.index(measured[0]) if measured else table.width

    no_factors = (measure, *measured, "held_out", *marks.flags(table))
    candidates = Candidates(leading=[], added=[], doubtful=[])
    for place, name in enumerate(table.columns):
        if name in no_factors or name.endswith("_se") or table[name].dtype.is_nested():
            continue

        # Before the first result, such a name is that of a user's own parameter.
        is_before_results = bool(measured) and place < first_result
        if name in _RESULTS and not is_before_results:
            continue

        is_float = table[name].dtype.is_float()
        never_repeats = not measured and is_float and table[name].is_unique().all()
        if place < first_result and not never_repeats:
            candidates.leading.append(name)
        elif is_float:
            candidates.doubtful.append(name)
        else:
            candidates.added.append(name)

    candidates.doubtful.sort(key=lambda name: table[name].n_unique())
    return candidates


def with_null_factors(table: pl.DataFrame, factors: Sequence[str]) -> pl.DataFrame:
    """pandas has NaN for a factor that a scenario does not vary."""
    floats = [name for name in set(factors) if table[name].dtype.is_float()]
    return table.with_columns(pl.col(floats).fill_nan(None))


def needed_factors(table: pl.DataFrame, candidates: Candidates, chosen: Sequence[str] = ()) -> list[str]:
    """The factors that it takes, beside the chosen ones, to tell the rows apart.

    A summary's best U may tell two joined summaries apart as well as the user's label does. The factors whose values
    come nearest to a full grid are then the real ones.
    """
    leading, added, doubtful = candidates
    options = [_distinguishing(table, names, chosen) for names in ([*added, *leading, *doubtful], candidates.names)]
    factors = min(options, key=lambda names: math.prod(table[name].n_unique() for name in names))
    return sorted(factors, key=table.columns.index)


def _distinguishing(table: pl.DataFrame, candidates: list[str], chosen: Sequence[str]) -> list[str]:
    """The candidates that tell more rows apart than the chosen columns and the earlier candidates do."""
    kept = list(chosen)
    distinct = count_combinations(table, kept)
    for name in candidates:
        if name in kept or distinct == table.height:
            continue
        more = count_combinations(table, [*kept, name])
        if more > distinct:
            kept.append(name)
            distinct = more
    return kept[len(chosen) :]


def count_combinations(table: pl.DataFrame, names: Sequence[str]) -> int:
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


def arrange(table: pl.DataFrame, candidates: Candidates, choices: Choices) -> Arrangement:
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
    is_sparse = 2 * count_combinations(table, free) <= count_combinations(table, rows) * count_combinations(
        table, columns
    )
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
