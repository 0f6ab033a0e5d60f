"""Which MSEs in a frame are the best, or cannot be told from the best by a comparison's paired errors.

A frame may be any selection from a table or a summary, so each MSE is traced to its scenario by its value. The best is
that of the estimators which the frame shows.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

NOTE = "Bold: the least, and any that is within two paired standard errors of it."
MEASURES = ("mse", "relative_mse")

_STANDARD_ERRORS = 2


class Cell(NamedTuple):
    column: str
    row: int


#: Entries that compete, such as those of one scenario: each estimator's cell.
Contest = dict[str, Cell]


def of_each_scenario(
    frame: pl.DataFrame, contests: Sequence[Contest], measure: str, table: pl.DataFrame, pairs: pl.DataFrame
) -> list[Cell]:
    """The best cells of each contest whose values are all of one scenario."""
    scenarios_of = collections.defaultdict(set)
    for scenario, estimator, value in table.select("scenario", "estimator", pl.col(measure).fill_nan(None)).rows():
        scenarios_of[estimator, value].add(scenario)
    values = frame.fill_nan(None).to_dict(as_series=False)
    pairs_of = pairs.partition_by("scenario", as_dict=True)

    best = []
    for contest in contests:
        possible = [scenarios_of[name, values[cell.column][cell.row]] for name, cell in contest.items()]
        scenarios = set.intersection(*possible)
        if scenarios and len(contest) > 1:
            paired = pairs_of[min(scenarios),].select("estimator", "versus", "mse_difference", "mse_difference_se")
            best += _unbeaten(frame, contest, paired)
    return best


def over_scenarios(frame: pl.DataFrame, contest: Contest, table: pl.DataFrame, pairs: pl.DataFrame) -> list[Cell]:
    """The best cells among geometric means.

    By the delta method, for two MSEs a and b whose difference is d, log(a / b) has the variance

        (1 / a - 1 / b) (var(a) / a - var(b) / b) + var(d) / (a b).

    The error of a mean of those logarithms is at most the mean of their errors.
    """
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
    return _unbeaten(frame, contest, paired) if len(contest) > 1 else []


def _unbeaten(frame: pl.DataFrame, contest: Contest, paired: pl.DataFrame) -> list[Cell]:
    """`paired` has the columns estimator, versus, difference and error. An unknown error tells nothing apart."""
    values = {name: frame[cell.row, cell.column] for name, cell in contest.items()}
    finite = {name: value for name, value in values.items() if value is not None and np.isfinite(value)}
    if not finite:
        return []

    least = min(finite, key=finite.__getitem__)
    unbeaten = [least]
    for name, _, difference, error in paired.filter(versus=least).rows():
        if name in finite and np.isfinite(difference) and not difference > _STANDARD_ERRORS * error:
            unbeaten.append(name)
    return [contest[name] for name in unbeaten]
