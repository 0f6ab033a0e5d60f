"""A comparison's logs of any ordinary length, in a buffer of one shape.

The built-in estimators take seconds to compile. On a CPU, logs are therefore drawn by one program, cut into blocks,
and packed into a buffer; another program, which a whole study compiles once, estimates from that.

The buffer is shaped (blocks, lanes, rounds of a block, positions). A log fills consecutive blocks of one lane. A group
is one log for each lane, side by side, and each group starts at the block where the one before it ended.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import batching, compiling, hardware
from dcips_jax.backend.identity import Pinned
from dcips_jax.decision.verdict import Checks
from dcips_jax.environments.streams import Sampler
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import BufferedBlocks
from dcips_jax.inference.student import Quantiles
from dcips_jax.studies import applying
from dcips_jax.studies.compare_logs import Wanted, built_in_results, check_rows, own_results

_BLOCKS = 128
_LANES = 16
_BLOCK_ROUNDS = 128
_MOST_POSITIONS = 8


class _Buffer(NamedTuple):
    columns: Columns
    present: Array | None  # Shaped like a column.
    checks: Checks | None  # (blocks, lanes): each of a log's blocks has those of the whole log.


def fits(sampler: Sampler, positions: int) -> bool:
    """Whether this sampler's logs go through the buffer."""
    is_ordinary = sampler.rounds <= _BLOCKS * _BLOCK_ROUNDS and positions <= _MOST_POSITIONS
    return hardware.on_cpu() and is_ordinary and sampler.environment.rounds_are_independent()


def capacity(rounds: int) -> int:
    """How many logs the buffer holds."""
    blocks_per_log = batching.divide_up(rounds, _BLOCK_ROUNDS)
    groups = _BLOCKS // blocks_per_log
    return groups * _LANES


def on_buffered_logs(
    sampler: Sampler, functions: tuple[Pinned, ...], wanted: Wanted, quantiles: Quantiles, start: int, stop: int
) -> np.ndarray:
    """The vectors that `on_whole_logs` gives, for the repetitions from `start` to `stop`, rounded up to a group."""
    groups = batching.divide_up(stop - start, _LANES)
    buffer, own = _draw(sampler, functions, wanted, start, groups)
    built_in = _estimate(buffer, wanted, quantiles, sampler.rounds, groups)
    by_group = np.concatenate([np.asarray(own)[:groups], np.asarray(built_in)[:groups]], axis=2)
    return by_group.reshape(groups * _LANES, -1)


@functools.partial(compiling.jit, draws=True)
def _draw(
    sampler: Sampler, functions: tuple[Pinned, ...], wanted: Wanted, start: Array, groups: Array
) -> tuple[_Buffer, Array]:
    """Draw logs into the buffer. Also return their `own_results`, shaped (most groups, lanes, results)."""
    blocks_per_log = batching.divide_up(sampler.rounds, _BLOCK_ROUNDS)
    padding = blocks_per_log * _BLOCK_ROUNDS - sampler.rounds

    def cut(column: Array) -> Array:
        padded = jnp.pad(column, ((0, padding), (0, 0)))
        return padded.reshape(blocks_per_log, _BLOCK_ROUNDS, -1)

    def draw_log(repetition: Array) -> tuple[_Buffer, Array]:
        log = sampler.log(repetition)
        checks = check_rows(sampler.environment, log, wanted)
        blocks = _Buffer(
            columns=jax.tree.map(cut, applying.columns_of(log)),
            present=jax.tree.map(cut, log.present),
            checks=jax.tree.map(lambda check: jnp.full(blocks_per_log, check), checks),
        )
        return blocks, own_results(functions, log)

    @jax.jit
    def draw_group(group: Array) -> tuple[_Buffer, Array]:
        first = start + group * _LANES
        by_lane, own = batching.map_in_batches(lambda lane: draw_log(first + lane), _LANES, sampler.rounds)
        by_block = jax.tree.map(lambda array: array.swapaxes(0, 1), by_lane)
        return by_block, own

    def add_group(group: Array, state: tuple[_Buffer, Array]) -> tuple[_Buffer, Array]:
        buffer, all_own = state
        blocks, own = draw_group(group)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=group * blocks_per_log, axis=0)
        return jax.tree.map(put, buffer, blocks), all_own.at[group].set(own)

    block_shapes, own_shape = draw_group.eval_shape(groups)
    empty_buffer = jax.tree.map(lambda each: jnp.zeros((_BLOCKS, *each.shape[1:]), each.dtype), block_shapes)
    empty_own = jnp.zeros((_BLOCKS // blocks_per_log, *own_shape.shape))
    return lax.fori_loop(0, groups, add_group, (empty_buffer, empty_own))


@compiling.jit
def _estimate(buffer: _Buffer, wanted: Wanted, quantiles: Quantiles, rounds: Array, groups: Array) -> Array:
    """The `built_in_results` of the buffer's first `groups` groups, shaped (most groups, lanes, results)."""
    buffer = applying.widened(buffer)
    blocks_per_log = (rounds + _BLOCK_ROUNDS - 1) // _BLOCK_ROUNDS

    @jax.jit
    def estimate_group(group: Array) -> Array:
        first_block = group * blocks_per_log

        def estimate_log(lane: _Buffer) -> Array:
            blocks = BufferedBlocks(columns=lane.columns, present=lane.present, first_block=first_block, rounds=rounds)
            checks = jax.tree.map(lambda check: check[first_block], lane.checks)
            return built_in_results(blocks, wanted, quantiles, checks)

        return jax.vmap(estimate_log, in_axes=1)(buffer)

    def add_group(group: Array, results: Array) -> Array:
        return results.at[group].set(estimate_group(group))

    group_shape = estimate_group.eval_shape(groups).shape
    empty = jnp.zeros((_BLOCKS, *group_shape))
    return lax.fori_loop(0, groups, add_group, empty)
