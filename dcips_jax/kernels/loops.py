"""Apply a function to the log of each repetition in a range, in one compiled loop."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import batching, compiling, hardware, numerics, pruning
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError

# Limits on a log's rounds x positions.
MAX_WHOLE_CELLS = 2 * 10**7  # Where an estimator sees a whole log at once.
MAX_DEPENDENT_CELLS = 2**20  # Where its rounds depend on each other, so that it is drawn at once.

# The most that one compiled call simulates.
_CPU_CALL_ROUNDS = 2**17
_CPU_CALL_REPETITIONS = 2**10
_ACCELERATOR_CALL_ROUNDS = 2**26
_ACCELERATOR_CALL_REPETITIONS = 2**14

FLOAT64_BYTES = 8
_DRAWING_HEADROOM = 4  # The largest array made while a log is drawn may take a quarter of the budget.


def capacity(rounds: int, outputs: int) -> int:
    """Return how many repetitions one call can compute, if each has `rounds` rounds and gives `outputs` numbers."""
    within_budget = max(hardware.budget() // (FLOAT64_BYTES * outputs), 1)

    if not hardware.on_cpu():
        repetitions = min(_ACCELERATOR_CALL_ROUNDS // rounds, _ACCELERATOR_CALL_REPETITIONS, within_budget)
        return max(repetitions, 1)

    most = min(_CPU_CALL_REPETITIONS, within_budget)
    wanted = min(_CPU_CALL_ROUNDS // rounds, most)

    # A step of the loop handles several logs side by side, and a call takes a whole number of steps.
    logs_per_step = max(batching.CPU_STEP_ROUNDS // rounds, 1)
    logs_per_step = min(logs_per_step, most)
    steps = max(wanted // logs_per_step, 1)
    return steps * logs_per_step


def shares_whole_logs(rounds: int) -> bool:
    """Whether settings gain from sharing a call on whole logs this long. Longer ones have a loop of their own."""
    return rounds <= batching.CPU_STEP_ROUNDS


def check_size(sampler: Sampler, whole: bool) -> None:
    """Refuse logs that have to be held at once and are too large for that. `whole` says that an estimator needs it."""
    is_dependent = not sampler.is_independent
    is_held_at_once = whole or is_dependent or sampler.preparation is not None
    if not is_held_at_once or sampler.rounds <= batching.CPU_STEP_ROUNDS:
        return

    positions = sampler.shape().weights.shape[1]
    cells = sampler.rounds * positions

    if is_dependent:
        with numerics.fixed_numerics():
            largest_bytes = batching.largest_array(sampler.log, (0,), cells)
        cells_that_fit = cells * hardware.ACCELERATOR_BUDGET // (_DRAWING_HEADROOM * largest_bytes)
        limit = min(MAX_DEPENDENT_CELLS, cells_that_fit)
        reason = "A log of repeated users, or of each row once, is drawn at once"
    else:
        limit = MAX_WHOLE_CELLS
        reason = "These estimators see a whole log at once"

    if cells > limit:
        raise InputError(
            f"{reason}, and {sampler.rounds:,} rounds x {positions:,} positions is past the limit of {limit:,}; use at "
            f"most {limit // positions:,} rounds."
        )


def block_sums(stack: Stack, function: Callable[[Draw], Array], start: Array, stop: Array, rows: int) -> Array:
    """For each sampler, and each repetition in [start, stop), sum `function` over the blocks of its log.

    The result is float64, shaped (slots, rows, *the function's shape), and zero past row `stop - start`.
    """
    if stack.first.preparation is not None:
        return map_logs(stack, function, start, stop, rows)  # A prepared log has no blocks.

    def of_block(sampler: Sampler, repetition: Array, block: Array) -> Array:
        return function(sampler.block(repetition, block))

    return _collect(stack, of_block, start, stop, rows, blocks=stack.first.blocks, block_size=stack.first.block_size)


def map_logs(stack: Stack, function: Callable[[Draw], Array], start: Array, stop: Array, rows: int) -> Array:
    """Like `block_sums`, but it applies `function` to each whole log."""

    def of_log(sampler: Sampler, repetition: Array, block: Array) -> Array:
        return function(sampler.log(repetition))

    return _collect(stack, of_log, start, stop, rows, blocks=1, block_size=stack.first.rounds)


@functools.partial(compiling.jit, static=("count", "is_read"), draws=True)
def pruned_logs(sampler: Sampler, start: Array, count: int, is_read: tuple[bool, ...]) -> Draw:
    """Return `count` logs from the repetition `start` on, stacked. They are pruned to the leaves that are read."""

    def pruned_log(index: Array) -> Draw:
        return pruning.prune(sampler.log(start + index), is_read)

    return batching.map_in_batches(pruned_log, count, sampler.rounds)


def _collect(
    stack: Stack,
    function: Callable[[Sampler, Array, Array], Array],
    start: Array,
    stop: Array,
    rows: int,
    *,
    blocks: int,
    block_size: int,
) -> Array:
    """Return for each sampler a table whose row i is the sum of `function(sampler, start + i, block)` over the blocks.

    The blocks of all repetitions are numbered in one sequence, and each step of the loop takes the next `lanes` of
    them side by side. The number of steps is traced, so that no range compiles again.
    """
    compiled = jax.jit(function, inline=True)
    zero = jnp.zeros((), jnp.int64)

    lanes = batching.batch_size(compiled, (stack.first, zero, zero), block_size)
    lanes = min(lanes, rows * blocks)
    if not hardware.on_cpu():  # Its steps are few and wide, so a last one that was mostly empty would count.
        lanes = batching.even_size(rows * blocks, lanes)
    total_blocks = (stop - start) * blocks

    def add_step(step: Array, tables: Array) -> Array:
        index = step * lanes + jnp.arange(lanes)
        row = index // blocks
        in_lanes = jax.vmap(compiled, in_axes=(None, 0, 0))
        values = stack.map(lambda sampler: in_lanes(sampler, start + row, index % blocks))

        # The last step may run past the range. Its spare lanes aim outside the table, and are dropped.
        row = jnp.where(index < total_blocks, row, rows)
        return tables.at[:, row].add(values.astype(jnp.float64), mode="drop")

    row_shape = compiled.eval_shape(stack.first, zero, zero).shape
    empty_tables = jnp.zeros((stack.slots, rows, *row_shape))
    steps = (total_blocks + lanes - 1) // lanes
    return lax.fori_loop(0, steps, add_step, empty_tables)
