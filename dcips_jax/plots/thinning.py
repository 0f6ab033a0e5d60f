"""What a figure shows of a table that has too many lines or panels, and what it says of the rest."""

from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from dcips_jax.plots.arranging import Arrangement
from dcips_jax.plots.frames import CONFIDENCE

MOST_LINES = 8
MOST_PANELS = 100
MOST_NAMED_LINES = 30  # Names have no order, so no line stands for its neighbours.

# And any measure that ends so.
_LESS_IS_BETTER = ("mse", "mae", "variance", "squared_bias", "width", "misrank", "loss")
_IDEALS = {
    "bias": pl.lit(0),
    "coverage": CONFIDENCE,
    "overestimate": pl.lit(0.5),
    "mean": pl.col("target_value"),
}

Item = TypeVar("Item")

#: A value of each factor of the rows, or of the columns.
Combination = tuple[object, ...]


class Shown(NamedTuple):
    rows: list[Combination]
    columns: list[Combination]
    lines: list[object]
    notes: list[str]


def thin(table: pl.DataFrame, measure: str, arrangement: Arrangement) -> Shown:
    all_rows = combinations(table, arrangement.rows)
    all_columns = combinations(table, arrangement.columns)
    rows = evenly_spaced(all_rows, max(MOST_PANELS // len(all_columns), int(MOST_PANELS**0.5)))
    columns = evenly_spaced(all_columns, MOST_PANELS // len(rows))

    notes = []
    for shown, every, names in [(rows, all_rows, arrangement.rows), (columns, all_columns, arrangement.columns)]:
        if len(shown) < len(every):
            notes.append(
                f"Panels show {len(shown)} of {len(every):,} values of {' x '.join(names)}, evenly spaced. Filter the "
                "table to see the others, or plot its summary."
            )

    if arrangement.lines is None:
        return Shown(rows=rows, columns=columns, lines=[None], notes=notes)

    all_lines = levels(table[arrangement.lines])
    most = MOST_LINES if table[arrangement.lines].dtype.is_numeric() else MOST_NAMED_LINES
    if len(all_lines) <= most:
        return Shown(rows=rows, columns=columns, lines=all_lines, notes=notes)

    panels = {(*row, *column) for row in rows for column in columns}
    best = _best_lines(table, measure, arrangement, panels)
    others = evenly_spaced([level for level in all_lines if level not in best], max(most - len(best), 2))
    lines = [level for level in all_lines if level in best or level in others]
    if len(lines) < len(all_lines):
        kept = "best" if _badness(table, measure) is not None else "lowest and the highest"
        notes.append(
            f"Lines show {len(lines)} of {len(all_lines):,} values of {arrangement.lines}, with the {kept} of each "
            f"panel. To see the others, filter the table, or choose {arrangement.lines} for x."
        )
    return Shown(rows=rows, columns=columns, lines=lines, notes=notes)


def levels(values: pl.Series) -> list[object]:
    """The distinct values: numbers in rising order, and names as they first appear."""
    distinct = values.unique(maintain_order=True)
    if values.dtype.is_numeric():
        distinct = distinct.sort()
    return distinct.to_list()


def by_combination(table: pl.DataFrame, names: list[str]) -> dict[Combination, pl.DataFrame]:
    """The rows that have each combination of these factors' values."""
    if not names:
        return {(): table}
    return table.partition_by(names, as_dict=True)


def combinations(table: pl.DataFrame, names: list[str]) -> list[Combination]:
    """Those that occur, in the order of each factor's levels."""
    if not names:
        return [()]
    ranks = [{level: rank for rank, level in enumerate(levels(table[name]))} for name in names]

    def order(combination: Combination) -> list[int]:
        return [rank[level] for rank, level in zip(ranks, combination, strict=True)]

    return sorted(table.select(names).unique().rows(), key=order)


def _badness(table: pl.DataFrame, measure: str) -> pl.Expr | None:
    """What the best row has least of, if that is known for this measure."""
    if measure.endswith(_LESS_IS_BETTER) or measure == "mse_minus_cips":
        return pl.col(measure)
    if measure in _IDEALS and set(_IDEALS[measure].meta.root_names()) <= set(table.columns):
        return (pl.col(measure) - _IDEALS[measure]).abs()
    return None


def _best_lines(table: pl.DataFrame, measure: str, arrangement: Arrangement, panels: set[Combination]) -> set[object]:
    """The lines that hold the best point of one of these panels. Where "best" is unknown, those of both extremes."""
    assert arrangement.lines is not None
    badness = _badness(table, measure)
    scores = [pl.col(measure), -pl.col(measure)] if badness is None else [badness]

    factors = [*arrangement.rows, *arrangement.columns]
    by_panel = by_combination(table, factors)

    best = set()
    for panel in panels & by_panel.keys():
        rows = by_panel[panel]
        for score in scores:
            index = rows.select(score.cast(float).fill_nan(None).arg_min()).item()
            best.add(rows[arrangement.lines][index or 0])
    return best


def evenly_spaced(items: list[Item], most: int) -> list[Item]:
    """Return at most `most` of the items, from the first to the last."""
    count = min(len(items), most)
    indices = np.linspace(0, len(items) - 1, count).round().astype(int)
    return [items[index] for index in indices]
