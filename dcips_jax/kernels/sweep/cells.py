"""What a sweep computes on each log: the hard clip by its fast path, or any estimator on any grid.

Each log gives one row of numbers, from which its estimate in every cell of the grid follows.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from dcips_jax.backend import batching
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError
from dcips_jax.estimators.clipping import grid_sums
from dcips_jax.fingerprints import Pinned, pin
from dcips_jax.inference.intervals import Estimate
from dcips_jax.kernels import log_forms, loops, moments, planting
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.stacks import Stack
from dcips_jax.theory.rare_rounds import RareRounds

Table = TypeVar("Table", Array, np.ndarray)  # It has a row for each log.
Axes = dict[str, np.ndarray]  # The values of each parameter, by its keyword.
Combination = tuple[tuple[str, object], ...]  # A value for each of some parameters.

_MOST_UNTRACED = 256  # Combinations that each compile code of their own.

# Cells read their log from the processor's cache, so a batch of cells can be this many times a batch of new logs.
_CELLS_PER_DRAW = 8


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

    One compiled function serves all the values of a traced axis. Each combination of the other axes, such as those
    that hold text, is compiled by itself. The methods that `ClipCells` has too are explained there.
    """

    estimator: Pinned
    traced: dict[str, np.ndarray]  # Each has an entry for every combination of the traced axes.
    untraced: tuple[Combination, ...] = dataclasses.field(metadata={"static": True})
    order: np.ndarray  # Where each cell of the grid is, among the (untraced, traced) combinations.

    @property
    def width(self) -> int:
        return len(self.order)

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
        return FunctionCells(estimator=Pinned(None, key=None), traced={}, untraced=(), order=self.order)

    def sums(self, centred: Array) -> dict[str, Array]:
        return {"powers": moments.powers(centred)}

    def pinned(self, sampler: Sampler, call_id: str | None = None) -> "FunctionCells":
        """These cells, with their estimator identified by what it computes on this sampler's logs; see `pin`."""
        blank = log_forms.blank_log(sampler)
        estimator = pin(self.estimator.value, FunctionCells.row, self, blank, call_id=call_id)
        return dataclasses.replace(self, estimator=estimator)

    def in_middle_cell(self, log: Draw) -> Estimate:
        """The estimate and its interval in the middle cell, where no parameter is at an extreme."""
        combination = self.untraced[len(self.untraced) // 2]
        parameters = self._parameters(combination, self._traced_count // 2, log)
        return self.estimator.value.estimate(log, parameters)

    @property
    def _traced_count(self) -> int:
        return len(self.order) // len(self.untraced)

    def _parameters(self, combination: Combination, index: Array | int, log: Draw) -> dict[str, object]:
        """One cell's parameters: an untraced combination, and the traced one at `index`, in the log's precision."""
        parameters = dict(combination)
        for name, axis in self.traced.items():
            value = jnp.asarray(axis)[index]
            if jnp.issubdtype(value.dtype, jnp.floating):
                value = value.astype(log.weights.dtype)
            parameters[name] = value
        return parameters

    def row(self, log: Draw) -> Array:
        """One log's estimate in every cell."""

        def estimate(combination: Combination, index: Array) -> Array:
            parameters = self._parameters(combination, index, log)
            return jnp.asarray(self.estimator.value.estimate(log, parameters).value)

        rounds = max(log.weights.size // _CELLS_PER_DRAW, 1)
        estimates = [
            batching.map_in_batches(functools.partial(estimate, combination), self._traced_count, rounds)
            for combination in self.untraced
        ]
        return jnp.concatenate(estimates)[self.order]


Cells = ClipCells | FunctionCells


def function_cells(estimator: Estimator, axes: Axes, sampler: Sampler, call_id: str | None = None) -> FunctionCells:
    """Trace as many axes as the function allows. It may branch on a number in Python, or use one as a shape."""
    numeric = [name for name, values in axes.items() if values.dtype.kind in "fi"]
    fractional = [name for name, values in axes.items() if values.dtype.kind == "f"]

    # JAX has no one error for a value that cannot be traced. A real fault is raised again by the last attempt.
    for traced in (numeric, fractional):
        try:
            return _arrange(estimator, axes, traced).pinned(sampler, call_id)
        except InputError:
            raise
        except (TypeError, IndexError, ValueError):
            continue
    return _arrange(estimator, axes, traced=[]).pinned(sampler, call_id)


def _arrange(estimator: Estimator, axes: Axes, traced: list[str]) -> FunctionCells:
    untraced = [name for name in axes if name not in traced]
    count = math.prod(len(axes[name]) for name in untraced)
    if count > _MOST_UNTRACED:
        raise InputError(
            f"{', '.join(untraced)} cannot be traced by JAX, so each of {count:,} combinations would compile apart, "
            f"and the limit is {_MOST_UNTRACED}. Use jnp.where in place of `if`, or fewer values."
        )

    combinations = []
    for values in itertools.product(*(axes[name].tolist() for name in untraced)):
        combinations.append(tuple(zip(untraced, values, strict=True)))
    traced_values = np.meshgrid(*(axes[name] for name in traced), indexing="ij")

    # Cells are computed with the untraced axes outermost, and then put back in the grid's order.
    computed = [*untraced, *traced]
    shape = [len(axes[name]) for name in computed]
    places = np.arange(math.prod(shape)).reshape(shape)
    places_in_grid = places.transpose([computed.index(name) for name in axes])
    return FunctionCells(
        estimator=Pinned(estimator, key=None),
        traced={name: values.ravel() for name, values in zip(traced, traced_values, strict=True)},
        untraced=tuple(combinations),
        order=places_in_grid.ravel(),
    )
