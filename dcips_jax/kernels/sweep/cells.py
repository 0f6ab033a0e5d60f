"""What a sweep computes on each log: the hard clip by its fast path, or any estimator on any grid.

Each log gives one row of numbers, from which its estimate in every cell of the grid follows.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.estimators.clipping import grid_sums
from dcips_jax.estimators.definition import Given
from dcips_jax.fingerprints import Pinned, pin
from dcips_jax.inference.intervals import Estimate
from dcips_jax.kernels import log_forms, loops, moments, planting
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.grid import Axes, TracedGrid, with_most_traced
from dcips_jax.theory.rare_rounds import RareRounds

Table = TypeVar("Table", Array, np.ndarray)  # It has a row for each log.


class ClipCells(NamedTuple):
    """The grid of dcIPS. A log's row is its capped estimate for every U, and then what the floor adds for every L."""

    upper: np.ndarray
    lower: np.ndarray

    @property
    def width(self) -> int:
        """The length of a row."""
        return len(self.upper) + len(self.lower)

    def rows(self, stack: Stack, start: Array, stop: Array, count: int, with_reward: bool) -> Array:
        """Compute `count` rows for each slot, for the repetitions from `start` to `stop`.

        If `with_reward` is set, each row has one more entry at its end: its log's mean reward.
        """

        def on_block(drawn: Draw) -> Array:
            upper = jnp.asarray(self.upper, drawn.weights.dtype)
            lower = jnp.asarray(self.lower, drawn.weights.dtype)
            sums = grid_sums(drawn.rewards, drawn.weights, upper, lower)
            return jnp.append(sums, drawn.rewards.sum()) if with_reward else sums

        return loops.block_sums(stack, on_block, start, stop, count) / stack.first.rounds

    def estimates(self, rows: Table) -> Table:
        """Each log's estimate in every cell, shaped (logs, cells)."""
        capped = rows[:, : len(self.upper)]
        added = rows[:, len(self.upper) :]
        return (capped[:, :, None] + added[:, None, :]).reshape(len(rows), -1)

    def shifted(self, rows: Array, shifts: Array) -> Array:
        """The rows of estimates that have these (logs,) added in every cell."""
        return rows.at[:, : len(self.upper)].add(shifts[:, None])

    def capped_estimates(self, rows: Array) -> Array | None:
        """Each log's estimate with no floor, shaped (logs, uppers), if the table has that."""
        return rows[:, : len(self.upper)]

    def jumps(self, sampler: Sampler, rare: RareRounds, usual_row: np.ndarray) -> np.ndarray:
        """How far each kind of rare round moves a log's row, shaped (kinds, width). It replaces a usual round."""
        rewards = rare.rewards[..., None]
        weights = rare.weights[..., None]
        capped = rewards * np.minimum(weights, self.upper)
        added = rewards * np.maximum(1 / self.lower - weights, 0)

        terms = np.concatenate([capped, added], axis=-1).sum(2)  # (kinds, 2, width)
        return (rare.copies[..., None] * (terms - usual_row)).sum(1) / sampler.rounds

    def without_code(self) -> "ClipCells":
        """What `width`, `estimates` and `sums` need, so that one compiled form of those serves every estimator."""
        return self

    def sums(self, centred: Array) -> dict[str, Array]:
        """The sums of powers that give the moments, from rows that have had their centre taken off."""
        capped = centred[:, : len(self.upper)]
        added = centred[:, len(self.upper) :]
        return moments.power_sums(capped, added)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionCells:
    """The grid of any other estimator. A log's row is its estimate in every cell.

    The methods that `ClipCells` has too are explained there.
    """

    estimator: Pinned
    grid: TracedGrid

    @property
    def width(self) -> int:
        return len(self.grid.order)

    def rows(self, stack: Stack, start: Array, stop: Array, count: int, with_reward: bool) -> Array:
        def row(log: Draw) -> Array:
            estimates = self.row(log)
            return jnp.append(estimates, log.rewards.sum() / stack.first.rounds) if with_reward else estimates

        return loops.map_logs(stack, row, start, stop, count)

    def estimates(self, rows: Table) -> Table:
        return rows

    def shifted(self, rows: Array, shifts: Array) -> Array:
        return rows + shifts[:, None]

    def capped_estimates(self, rows: Array) -> Array | None:
        return None

    def jumps(self, sampler: Sampler, rare: RareRounds, usual_row: np.ndarray) -> np.ndarray:
        return planting.jumps_on_first_log(Partial(FunctionCells.row, self), sampler, rare)

    def without_code(self) -> "FunctionCells":
        grid = TracedGrid(traced={}, untraced=(), order=self.grid.order)
        return FunctionCells(estimator=Pinned(None, key=None), grid=grid)

    def sums(self, centred: Array) -> dict[str, Array]:
        return {"powers": moments.powers(centred)}

    def pinned(self, sampler: Sampler, call_id: str | None = None) -> "FunctionCells":
        """These cells, with their estimator identified by what it computes on this sampler's logs; see `pin`."""
        blank = log_forms.blank_log(sampler)
        estimator = pin(self.estimator.value, FunctionCells.row, self, blank, call_id=call_id)
        return dataclasses.replace(self, estimator=estimator)

    def in_middle_cell(self, log: Draw) -> Estimate:
        return self.estimator.value.estimate(log, self.grid.middle(log.weights.dtype))

    def row(self, log: Draw) -> Array:
        """One log's estimate in every cell. The parameters have the log's precision."""

        def estimate(parameters: Given) -> Array:
            return jnp.asarray(self.estimator.value.estimate(log, parameters).value)

        return self.grid.map(estimate, log.weights.dtype, log.weights.size)


Cells = ClipCells | FunctionCells


def function_cells(estimator: Estimator, axes: Axes, sampler: Sampler, call_id: str | None = None) -> FunctionCells:
    def pinned_cells(grid: TracedGrid) -> FunctionCells:
        return FunctionCells(estimator=Pinned(estimator, key=None), grid=grid).pinned(sampler, call_id)

    return with_most_traced(axes, pinned_cells)
