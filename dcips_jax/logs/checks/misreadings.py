"""Signs that a log's rows are not what the options say. None is proof, so none refuses the log."""

import math

import numpy as np

from dcips_jax.errors import Notice
from dcips_jax.logs.checks.repeated_ids import Repeats
from dcips_jax.logs.checks.summarised_rewards import SummarisedRewards
from dcips_jax.logs.layout.layout import LogLayout
from dcips_jax.logs.schema.roles import Role
from dcips_jax.logs.storage.checked_chunk import CheckedChunk

_FIRST_ROWS = 2**21  # Most checks stop after so many rows, which are enough to show what a row is.
_FEWEST_REWARDED = 6  # Among fewer rewards, the last may equal the sum of the others by accident.
_TOTAL_TOLERANCE = 1e-6


class Misreadings:
    """Looks for every sign, a chunk at a time."""

    def __init__(self, layout: LogLayout) -> None:
        self._rows = 0
        self.summarised_rewards = SummarisedRewards(layout)
        self._checks_of_first_rows = (Repeats(layout), self.summarised_rewards, _TotalRow())
        self._sample_weights = _InvertedSampleWeights(layout)

    def add(self, checked: CheckedChunk) -> None:
        """Look at the next chunk."""
        if self._rows < _FIRST_ROWS:
            for check in self._checks_of_first_rows:
                check.add(checked)
        self._sample_weights.add(checked)
        self._rows += len(checked.chunk.frame)

    def notices(self) -> list[Notice]:
        """A notice for each sign that was found."""
        notices = []
        for check in self._checks_of_first_rows:
            notices += check.notices()
        return notices + self._sample_weights.notices()


class _TotalRow:
    """The last row may be a spreadsheet's total. Only the first metric is looked at."""

    def __init__(self) -> None:
        self._sum = 0.0  # It includes the last reward.
        self._rewarded_rows = 0
        self._last_reward = 0.0
        self._last_place = ""

    def add(self, checked: CheckedChunk) -> None:
        rewards = checked.arrays[Role.REWARD, 0]
        self._sum += rewards.sum()
        self._rewarded_rows += int(np.count_nonzero(rewards))
        self._last_reward = rewards[-1]
        self._last_place = checked.chunk.place(len(rewards) - 1)

    def notices(self) -> list[Notice]:
        if self._rewarded_rows < _FEWEST_REWARDED or self._last_reward == 0:
            return []

        # A total equals the rewards above it, so it is half of the sum that includes it.
        if not math.isclose(2 * self._last_reward, self._sum, rel_tol=_TOTAL_TOLERANCE):
            return []
        text = f"{self._last_place} has the sum of the rewards above it. If it is a total and no round, delete it."
        return [Notice("total-row", text)]


class _InvertedSampleWeights:
    """Sample weights that vary, and are never above 1, may be the probabilities that the rows were kept."""

    def __init__(self, layout: LogLayout) -> None:
        self._column = layout.roles.get(Role.SAMPLE_WEIGHT)
        self._smallest = math.inf
        self._largest = 0.0

    def add(self, checked: CheckedChunk) -> None:
        sample_weights = checked.arrays.get(Role.SAMPLE_WEIGHT)
        if sample_weights is not None:
            self._smallest = min(self._smallest, sample_weights.min())
            self._largest = max(self._largest, sample_weights.max())

    def notices(self) -> list[Notice]:
        is_varying = self._smallest < self._largest
        if not is_varying or self._largest > 1:
            return []
        text = (
            f"No value of {self._column!r} is above 1. If it is the chance that a row was kept, the result is wrong; "
            "a sample weight is 1 over that chance."
        )
        return [Notice("inverted-sample-weights", text)]
