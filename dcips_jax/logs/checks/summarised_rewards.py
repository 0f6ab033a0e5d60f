"""Beside a count, a reward must be that of each round. This tells when it is the row's total or average.

A true tally has, for each action, a row for each reward that came up. A summary has one row for all of them, and hides
how the rounds' rewards vary, which is what an interval is made from.
"""

import functools

import numpy as np
import polars as pl

from dcips_jax.errors import Notice
from dcips_jax.logs.layout.layout import LogLayout
from dcips_jax.logs.schema.roles import Role
from dcips_jax.logs.storage.checked_chunk import CheckedChunk
from dcips_jax.tables.names import as_names, normalise

_LARGE_COUNT = 10
_SHARED_REWARDS = 10  # Many rounds earn the very same reward only where there are few, such as ratings.


class SummarisedRewards:
    """Gathers the rows that stand for several rounds, and judges each metric by them."""

    def __init__(self, layout: LogLayout) -> None:
        self._metrics = layout.metrics
        self._action = layout.roles.get(Role.ACTION)
        self._rows: list[pl.DataFrame] = []

    def add(self, checked: CheckedChunk) -> None:
        counts = checked.arrays.get(Role.COUNT)
        if counts is None:
            return

        # A cell is the rows that differ in nothing but their rewards and counts.
        rewards = {str(index): checked.arrays[Role.REWARD, index] for index in range(len(self._metrics))}
        outcomes = {Role.COUNT, *((Role.REWARD, index) for index in range(len(self._metrics)))}
        others = [values for key, values in checked.arrays.items() if key not in outcomes]
        cells = pl.DataFrame(others, orient="col")
        if self._action is not None:
            cells = cells.with_columns(action=as_names(checked.chunk.frame[self._action]))

        rows = pl.DataFrame({"cell": cells.hash_rows(), "count": counts, **rewards})
        self._rows.append(rows.filter(pl.col("count") > 1))

    @functools.cached_property
    def metrics(self) -> list[str]:
        """Those that look like totals or averages, once all rows have been added."""
        if not self._rows:
            return []
        rows = pl.concat(self._rows)
        has_repeats = rows.drop("count").is_duplicated().any()

        found = []
        for index, metric in enumerate(self._metrics):
            of_metric = rows.select("cell", "count", reward=str(index))
            is_tally = _zeros_are_commonest(of_metric) or (not has_repeats and _cells_share_rewards(of_metric))
            if _look_summarised(metric, of_metric) and not is_tally:
                found.append(metric)
        return found

    def notices(self) -> list[Notice]:
        notices = []
        for metric in self.metrics:
            text = (
                f"Column {metric!r} looks like each row's total or average, which hides how the rounds vary. It gets "
                "no verdict, and its intervals are not to be trusted. Give each reward a row of its own: for each "
                "action, one that counts the clicks, with reward 1, and one that counts the rest, with 0. If each of "
                "a row's rounds did earn its reward, merge the rows that are alike, or give a row for each round."
            )
            notices.append(Notice("summarised-rewards", text))
        return notices


def _look_summarised(metric: str, rows: pl.DataFrame) -> bool:
    """Whether the rewards are no clicks though named so, are rates, are one to a cell, or vary as totals do."""
    if normalise(metric) in ("click", "clicks") and not np.isin(rows["reward"], (0, 1)).all():
        return True

    large = rows.filter(pl.col("count") >= _LARGE_COUNT)
    distinct_rewards = len(np.setdiff1d(large["reward"], (0, 1)))
    are_rates = rows["reward"].is_between(0, 1, closed="left").all()
    if distinct_rewards and (are_rates or rows["cell"].is_unique().all()):
        return True

    half_of_the_rows = max(len(large) / 2, 1)
    return distinct_rewards > min(half_of_the_rows, _SHARED_REWARDS)


def _zeros_are_commonest(rows: pl.DataFrame) -> bool:
    """Whether the rows without a reward count far more rounds than the others. A total is 0 in a small row, if any."""
    counts = rows["count"].to_numpy()
    is_zero = rows["reward"].to_numpy() == 0
    return bool(1 < is_zero.sum() < len(rows) and counts[is_zero].mean() > 2 * counts[~is_zero].mean())


def _cells_share_rewards(rows: pl.DataFrame) -> bool:
    """Whether most rows are one of several in their cell, and have a reward that another row has too."""
    is_shared = rows["cell"].is_duplicated() & rows["reward"].is_duplicated()
    return is_shared.sum() > len(rows) / 2
