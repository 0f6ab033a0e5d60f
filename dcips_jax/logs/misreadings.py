"""Signs that a log's rows are not what the options say. None is proof, so each is a warning."""

import math

import numpy as np

from dcips_jax.logs.layout import Layout
from dcips_jax.logs.repeats import Repeats
from dcips_jax.logs.roles import Role
from dcips_jax.logs.spool import Arrays
from dcips_jax.tables.source import Chunk, normalise

_FIRST_ROWS = 2**21  # These show how the log is kept.
_LARGE_COUNT = 10
_SHARED_REWARDS = 10  # Many rounds earn the very same reward only where there are few, such as ratings.


class Misreadings:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._roles = layout, layout.roles
        self._rows = 0
        self._repeats = Repeats(layout)
        self._summarised: set[str] = set()
        self._sample_weights = math.inf, 0.0  # The smallest and the largest.
        self._sum = self._last = 0.0  # Of the first metric.
        self._rewarded, self._last_place = 0, ""

    def add(self, rows: Chunk, arrays: Arrays) -> None:
        if self._rows < _FIRST_ROWS:
            self._repeats.add(rows, arrays)
            for index, metric in enumerate(self._layout.metrics if "count" in arrays else ()):
                if _look_summarised(metric, arrays[Role.REWARD, index], arrays["count"]):
                    self._summarised.add(metric)

            rewards = arrays[Role.REWARD, 0]
            self._sum, self._rewarded = self._sum + rewards.sum(), self._rewarded + int(np.count_nonzero(rewards))
            self._last, self._last_place = rewards[-1], rows.place(len(rewards) - 1)
        if (weights := arrays.get("sample_weight")) is not None:
            smallest, largest = self._sample_weights
            self._sample_weights = min(smallest, weights.min()), max(largest, weights.max())
        self._rows += len(rows.frame)

    def notes(self) -> list[str]:
        notes = self._repeats.notes()
        for metric in sorted(self._summarised):
            notes.append(
                f"Column {metric!r} looks like each row's total or average. It is read as the reward of every one of "
                "the row's rounds, and if it is not, the verdict and the intervals are wrong. Give each reward a row "
                "of its own: one that counts the clicks, with reward 1, and one that counts the rest, with 0."
            )
        if self._rewarded > 5 and self._last and math.isclose(2 * self._last, self._sum, rel_tol=1e-6):
            notes.append(
                f"{self._last_place} has the sum of the rewards above it. If it is a total and no round, delete it."
            )
        smallest, largest = self._sample_weights
        if smallest < largest <= 1:
            notes.append(
                f"No value of {self._roles['sample_weight']!r} is above 1. If it is the chance that a row was kept, "
                "the result is wrong; a sample weight is 1 over that chance."
            )
        return notes


def _look_summarised(metric: str, rewards: np.ndarray, counts: np.ndarray) -> bool:
    """Rows of identical rounds share a few rewards. Totals and averages differ from row to row."""
    if normalise(metric) in ("click", "clicks") and not np.isin(rewards, (0, 1)).all():
        return True
    of_many = rewards[counts >= _LARGE_COUNT]
    return len(np.setdiff1d(of_many, (0, 1))) > min(max(len(of_many) / 2, 1), _SHARED_REWARDS)
