"""A sweep's `Kernel`. Its cells say what a log's row holds, and its measures what is summed beside the moments."""

import dataclasses
import functools
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.kernels import histograms, loops
from dcips_jax.kernels.job import Fixed, Kept, Sums
from dcips_jax.kernels.measures import BINS, Measures
from dcips_jax.kernels.problems import LogTruths
from dcips_jax.kernels.sweep.cells import Cells, FunctionCells
from dcips_jax.theory.rare_rounds import RareRounds
from dcips_jax.theory.values import Truth

_MOST_SUMS_PER_CELL = 10  # Six crossed powers, and the measures.
_MOST_SHARING_CELLS = 256  # Beside a function of more cells, drawing is a small part of the work.

# The rest of `Fixed` has no one shape.
_READ_BY_SUMS = ("truth", "centre", *BINS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SweepKernel:
    cells: Cells
    measures: Measures
    rounds: int
    cell_count: int
    held_numbers: int = 1
    has_problems: bool = False
    capacity_given: int | None = None

    @property
    def capacity(self) -> int:
        outputs = self.cells.width + 1  # A row may end with the mean reward.
        if self.measures.names or self.has_problems:
            outputs = max(outputs, self.cell_count)  # Those need every cell's estimate.
        return self.capacity_given or loops.capacity(self.rounds, outputs)

    def with_capacity(self, capacity: int) -> "SweepKernel":
        return dataclasses.replace(self, capacity_given=capacity)

    @property
    def bytes_per_slot(self) -> int | None:
        gains_little = self.cell_count > _MOST_SHARING_CELLS or not loops.shares_whole_logs(self.rounds)
        if isinstance(self.cells, FunctionCells) and gains_little:
            return None

        rows = self.capacity * (self.cells.width + 1)
        numbers = 2 * rows + _MOST_SUMS_PER_CELL * self.cell_count  # The rows are copied out of their stack.
        size = loops.FLOAT64_BYTES * numbers
        if self.measures.quantiles:
            size += histograms.BYTES_PER_CELL * self.cell_count
        return size

    @property
    def pilot_logs(self) -> int:
        return self.measures.pilot_logs

    @property
    def sums_read_truth(self) -> bool:
        return bool(self.measures.names) or self.has_problems

    def rows(self, stack: Stack, start: int, stop: int) -> list[Array]:
        """They are padded with zeros to `capacity`, so that one shape compiles."""
        with_reward = bool(self.measures.names)
        by_slot = _rows(stack, self.cells, start, stop, count=self.capacity, with_reward=with_reward)
        return by_slot[: stack.count]

    def sums(self, rows: AnyArray, start: int, count: int, fixed: Fixed) -> dict[str, AnyArray]:
        read = {name: fixed[name] for name in _READ_BY_SUMS if name in fixed}
        return _sums(self.cells.without_code(), self.measures, read, rows, count, LogTruths.of(fixed, start, len(rows)))

    def kept(self, rows: np.ndarray) -> Kept:
        return {"rows": rows[:, : self.cells.width].copy()}

    def fixed(self, pilot_rows: np.ndarray, truths: Fixed) -> Fixed:
        """The true values, the centre that rows are measured from, and the bins of any quantiles."""
        fixed = dict(truths)
        fixed["centre"] = np.nan_to_num(pilot_rows[0, : self.cells.width], posinf=0, neginf=0)
        if self.measures.quantiles:
            fixed |= self.measures.place_bins(self.cells.estimates(pilot_rows[:, : self.cells.width]), truths)
        return fixed

    def jumps(self, stack: Stack, rare: RareRounds, fixed: Fixed) -> np.ndarray:
        return self.cells.jumps(stack.first, rare, usual_row=fixed["centre"])

    def own_digests(self, sampler: Sampler) -> list[str | None]:
        if isinstance(self.cells, FunctionCells) and self.cells.estimator.value.is_own:
            return [self.cells.pinned(sampler).estimator.digest]
        return []

    def comparable_sums(self, sums: Sums, revised: Collection[str] = ()) -> Sums:
        return {} if revised else sums  # It has only one estimator.


@functools.partial(compiling.jit, static=("count", "with_reward"), draws=True)
def _rows(stack: Stack, cells: Cells, start: Array, stop: Array, count: int, with_reward: bool) -> list[Array]:
    return list(cells.rows(stack, start, stop, count, with_reward))


@functools.partial(compiling.jit, options=(compiling.LIGHT_OPTIMISATION,))
def _sums(
    cells: Cells, measures: Measures, fixed: dict[str, Array], rows: Array, count: Array, truths: LogTruths
) -> dict[str, AnyArray]:
    """Sum the powers and the measures over the first `count` rows. The others are padding."""
    is_live = jnp.arange(len(rows)) < count
    values = rows[:, : cells.width]
    sums: dict[str, AnyArray] = {}
    if measures.names:
        mean_rewards = rows[:, -1]
        sums |= measures.sums(cells.estimates(values), mean_rewards, is_live, truths, fixed)

    if truths.groups is not None:
        sums |= truths.group_sums(_error_terms(cells, values, truths), is_live)
        # The moments are measured from the problems' mean value, so each estimate moves by its own problem's gap to it.
        values = cells.shifted(values, Truth.from_fixed(fixed).target_value - jnp.asarray(truths.target_value))

    centred = jnp.where(is_live[:, None], values - fixed["centre"][None], 0)
    return sums | cells.sums(centred)


def _error_terms(cells: Cells, values: Array, truths: LogTruths) -> dict[str, Array]:
    """What the standard errors over problems are made from. Each term has a row for each log."""
    errors = cells.estimates(values) - truths.target_value[:, None]
    terms = {"error": errors, "square": errors**2}
    capped = cells.capped_estimates(values)
    if capped is not None:
        terms["capped_square"] = (capped - truths.target_value[:, None]) ** 2
    return terms
