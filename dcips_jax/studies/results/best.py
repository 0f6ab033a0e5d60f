"""Which MSEs in a frame are the best, or cannot be told from the best by a comparison's paired errors.

A frame may be any selection from a table or a summary, under any names. So each MSE is traced to its scenario and its
estimator by its value. The best is that of the estimators which the frame shows.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.studies.results.ranks import mean_ranks
from dcips_jax.studies.results.summaries import is_among

NOTE = "Bold: the least, and any that is within two paired standard errors of it."
MEASURES = ("mse", "relative_mse")
MOST_POWER = 15  # Of the power of ten that a frame's MSEs may have been multiplied by.

_STANDARD_ERRORS = 2


class Cell(NamedTuple):
    column: str
    row: int


#: Entries that compete, such as those of one scenario.
Contest = list[Cell]


class Origin(NamedTuple):
    """A column of the table, and the power of ten that it has been multiplied by."""

    measure: str
    scale: int


def origin_of(columns: pl.DataFrame, table: pl.DataFrame) -> Origin | None:
    """Where all the values of these columns come from, if they are MSEs."""
    for power in range(MOST_POWER + 1):
        for measure in MEASURES:
            if columns.height and all(is_among(column, table[measure] * 10**power) for column in columns):
                return Origin(measure, 10**power)
    return None


def of_each_scenario(
    frame: pl.DataFrame, contests: Sequence[Contest], origin: Origin, table: pl.DataFrame, pairs: pl.DataFrame
) -> list[Cell]:
    """The best cells of each contest whose values are all of one scenario."""
    owners: dict[float, dict[str, str]] = collections.defaultdict(dict)  # By value, and then by scenario.
    for scenario, estimator, value in table.select("scenario", "estimator", origin.measure).rows():
        owners[value * origin.scale][scenario] = estimator
    pairs_of = pairs.partition_by("scenario", as_dict=True)

    best = []
    for contest in contests:
        values = _finite_values(frame, contest)
        possible = [owners[value] for value in values.values()]
        scenarios = [name for name in min(possible, key=len, default={}) if all(name in each for each in possible)]
        if scenarios and len(contest) > 1:
            paired = pairs_of[scenarios[0],].select("estimator", "versus", "mse_difference", "mse_difference_se")
            best += _unbeaten(values, {value: owners[value][scenarios[0]] for value in values.values()}, paired)
    return best


def over_scenarios(frame: pl.DataFrame, summary: pl.DataFrame, table: pl.DataFrame, pairs: pl.DataFrame) -> list[Cell]:
    """The best cells among the geometric means that the frame has from the summary.

    By the delta method, for two MSEs a and b whose difference is d, log(a / b) has the variance

        (1 / a - 1 / b) (var(a) / a - var(b) / b) + var(d) / (a b).

    The error of a mean of those logarithms is at most the mean of their errors.
    """
    if frame.height < 2:
        return []

    of_one = table.select("scenario", "estimator", a="mse", a_se="mse_se")
    of_other = table.select("scenario", versus="estimator", b="mse", b_se="mse_se")
    joined = pairs.select("scenario", "estimator", "versus", d_se="mse_difference_se")
    joined = joined.join(of_one, on=["scenario", "estimator"]).join(of_other, on=["scenario", "versus"])

    a, a_se, b, b_se, d_se = map(pl.col, ("a", "a_se", "b", "b_se", "d_se"))
    variance = (1 / a - 1 / b) * (a_se**2 / a - b_se**2 / b) + d_se**2 / (a * b)
    paired = joined.group_by("estimator", "versus").agg(
        difference=(a / b).log().mean(),
        error=variance.clip(lower_bound=0).sqrt().mean(),
    )
    values = _finite_values(frame, [Cell("relative_mse", row) for row in range(frame.height)])
    return _unbeaten(values, dict(summary.select("relative_mse", "estimator").rows()), paired)


def _finite_values(frame: pl.DataFrame, contest: Contest) -> dict[Cell, float]:
    values = {cell: frame[cell.row, cell.column] for cell in contest}
    return {cell: value for cell, value in values.items() if value is not None and np.isfinite(value)}


def _unbeaten(values: dict[Cell, float], estimators: dict[float, str], paired: pl.DataFrame) -> list[Cell]:
    """`paired` has the columns estimator, versus, difference and error. Where an error is unknown, so are the best."""
    if not values:
        return []

    rising = np.sort(list(values.values()))
    ranks = mean_ranks(rising)
    unbeaten = {estimators[value] for value in rising[ranks == ranks[0]]}
    for name, _, difference, error in paired.filter(versus=estimators[rising[0]]).rows():
        if np.isfinite(difference) and np.isnan(error):
            return []
        if difference <= _STANDARD_ERRORS * error < np.inf:
            unbeaten.add(name)
    return [cell for cell, value in values.items() if estimators[value] in unbeaten]
