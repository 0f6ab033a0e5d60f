"""A function of each log, for a range of repetitions, in one compiled loop."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import batching, compiling, hardware, numerics
from dcips_jax.environments.base import Draw
from dcips_jax.environments.streams import Sampler, as_arguments
from dcips_jax.errors import InputError

MAX_WHOLE_CELLS = 2 * 10**7  # Rounds x positions, where an estimator sees a whole log at once.
MAX_DEPENDENT_CELLS = 2**20


def capacity(rounds: int, outputs: int) -> int:
    """Repetitions in one call. It ignores the chunk size, which therefore cannot move a result."""
    fitting = max(hardware.budget() // (8 * outputs), 1)
    if not hardware.on_cpu():
        return max(min(2**26 // rounds, 2**14, fitting), 1)
    most = min(1024, fitting)
    side_by_side = min(max(batching.CPU_STEP_ROUNDS // rounds, 1), most)
    return side_by_side * max(min(2**17 // rounds, most) // side_by_side, 1)


def check_size(logs: Sampler, whole: bool) -> None:
    """Refuse logs that have to be held at once and are too large for that."""
    dependent = not logs.environment.rounds_are_independent()
    if not (whole or dependent) or logs.rounds <= batching.CPU_STEP_ROUNDS:
        return
    positions = logs.shape().weights.shape[1]
    limit, reason = MAX_WHOLE_CELLS, "These estimators see a whole log at once"
    if dependent:
        with numerics.fixed_numerics():
            largest = batching.largest_array(jax.make_jaxpr(logs.log)(0).jaxpr)
        fitting = logs.rounds * positions * hardware.ACCELERATOR_BUDGET // (4 * largest)
        limit, reason = min(MAX_DEPENDENT_CELLS, fitting), "A log of repeated users is drawn at once"
    if logs.rounds * positions > limit:
        raise InputError(
            f"{reason}, and {logs.rounds:,} rounds x {positions:,} positions is past the limit of {limit:,}; use at "
            f"most {limit // positions:,} rounds."
        )


def block_sums(logs: Sampler, function: Callable[[Draw], Array], start: Array, stop: Array, rows: int) -> Array:
    """For each repetition in [start, stop), the float64 sum of `function` over its blocks."""
    return _collect(lambda i, j: function(logs.block(i, j)), logs.blocks, logs.block_size, start, stop, rows)


def map_logs(logs: Sampler, function: Callable[[Draw], Array], start: Array, stop: Array, rows: int) -> Array:
    """For each repetition in [start, stop), `function` of its whole log."""
    return _collect(lambda i, _: function(logs.log(i)), 1, logs.rounds, start, stop, rows)


@functools.partial(compiling.jit, static=("count",), draws=True)
def first_logs(logs: Sampler, count: int) -> tuple[Array, Array]:
    """The rewards and weights of `count` whole logs, each as a user's estimator takes it."""
    return batching.map_in_batches(lambda repetition: as_arguments(logs.log(repetition)), count, logs.rounds)


def _collect(function: Callable[..., Array], pieces: int, size: int, start: Array, stop: Array, rows: int) -> Array:
    """A table of `rows` rows, zero past `stop - start`. The loop's length is traced, so no count recompiles."""
    function, zero = jax.jit(function), jnp.zeros((), jnp.int64)
    lanes, total = min(batching.batch_size(function, (zero, zero), size), rows * pieces), (stop - start) * pieces

    def advance(step: Array, table: Array) -> Array:
        index = step * lanes + jnp.arange(lanes)
        values = jax.vmap(function)(start + index // pieces, index % pieces).astype(jnp.float64)
        return table.at[jnp.where(index < total, index // pieces, rows)].add(values, mode="drop")

    table = jnp.zeros((rows, *function.eval_shape(zero, zero).shape))
    return lax.fori_loop(0, -(-total // lanes), advance, table)
