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

from dcips_jax.backend import batching, compiling, hardware, numerics
from dcips_jax.decision.verdict import Checks
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Pinned
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import BufferedBlocks
from dcips_jax.inference.student import Quantiles
from dcips_jax.kernels import log_forms, planting
from dcips_jax.kernels.compare.per_log import STATISTIC_OUTPUTS, Wanted, built_in_results, check_rows, own_results
from dcips_jax.kernels.loops import FLOAT64_BYTES
from dcips_jax.theory.rare_rounds import RareRounds

_BLOCKS = 128
_LANES = 16
_BLOCK_ROUNDS = 128
_MOST_POSITIONS = 8


class _Buffer(NamedTuple):
    columns: Columns
    present: Array | None  # Shaped like a column.
    checks: Checks | None  # (blocks, lanes): each of a log's blocks has those of the whole log.


class _Drawn(NamedTuple):
    buffer: _Buffer
    own: Array  # The logs' `own_results`. For a whole buffer, they are shaped (most groups, lanes, results).


def fits(sampler: Sampler, positions: int) -> bool:
    """Whether this sampler's logs go through the buffer."""
    is_ordinary = sampler.rounds <= _BLOCKS * _BLOCK_ROUNDS and positions <= _MOST_POSITIONS
    return hardware.on_cpu() and is_ordinary and sampler.is_independent


def capacity(rounds: int) -> int:
    """How many logs the buffer holds."""
    blocks_per_log = batching.divide_up(rounds, _BLOCK_ROUNDS)
    groups = _BLOCKS // blocks_per_log
    return groups * _LANES


def size_in_bytes(positions: int) -> int:
    """The most that a buffer takes, with every column in float64."""
    return _BLOCKS * _LANES * _BLOCK_ROUNDS * positions * len(Columns._fields) * FLOAT64_BYTES


def on_buffered_logs(
    stack: Stack, functions: tuple[Pinned, ...], wanted: Wanted, quantiles: Quantiles, start: int, stop: int
) -> list[np.ndarray]:
    """Each sampler's rows, as `on_whole_logs` gives them, from `start` to `stop` rounded up to a group."""
    groups = batching.divide_up(stop - start, _LANES)
    drawn = _draw(stack, functions, wanted, start, groups)

    by_sampler = []
    for buffer, own in drawn[: stack.count]:
        built_in = _estimate(buffer, wanted, quantiles, stack.first.rounds, groups)
        by_group = np.concatenate([np.asarray(own)[:groups], np.asarray(built_in)[:groups]], axis=2)
        by_sampler.append(by_group.reshape(groups * _LANES, -1))
    return by_sampler


def built_in_jumps(
    stack: Stack, functions: tuple[Pinned, ...], wanted: Wanted, quantiles: Quantiles, rare: RareRounds
) -> np.ndarray:
    """The `planting.jumps` of the statistics, on the first log. It compiles nothing that the study does not."""
    rounds = stack.first.rounds
    with numerics.fixed_numerics():
        drawn = jax.device_get(_draw(stack, functions, wanted, 0, 1)[0].buffer)

    # Every lane of the first group gets the first log, and a rare round is planted in the first block of each.
    buffer = jax.tree.map(lambda array: array[:, :1].repeat(_LANES, axis=1), drawn)
    first_block = jax.tree.map(lambda array: array[0, 0, :rounds], drawn._replace(checks=None))
    log = log_forms.draw_of(first_block.columns)._replace(present=first_block.present)

    def estimates_of(some: RareRounds) -> np.ndarray:
        for lane, kind in enumerate(zip(*some, strict=True)):
            planted = planting.plant(log, RareRounds._make(kind))
            block = _Buffer(columns=log_forms.columns_of(planted), present=planted.present, checks=None)
            for array, rows in zip(jax.tree.leaves(buffer._replace(checks=None)), jax.tree.leaves(block), strict=True):
                array[0, lane, :rounds] = rows

        results = np.asarray(_estimate(buffer, wanted, quantiles, rounds, 1))[0]
        return results[:, len(STATISTIC_OUTPUTS) * np.arange(len(wanted.statistics))]

    return planting.jumps(estimates_of, rare, at_once=_LANES)


@functools.partial(compiling.jit, draws=True)
def _draw(stack: Stack, functions: tuple[Pinned, ...], wanted: Wanted, start: Array, groups: Array) -> list[_Drawn]:
    """Draw logs into a buffer for each slot."""
    rounds = stack.first.rounds
    blocks_per_log = batching.divide_up(rounds, _BLOCK_ROUNDS)
    padding = blocks_per_log * _BLOCK_ROUNDS - rounds

    def cut(column: Array) -> Array:
        padded = jnp.pad(column, ((0, padding), (0, 0)))
        return padded.reshape(blocks_per_log, _BLOCK_ROUNDS, -1)

    def draw_log(repetition: Array, sampler: Sampler) -> _Drawn:
        log = sampler.log(repetition)
        checks = check_rows(sampler.simulator, log, wanted)
        blocks = _Buffer(
            columns=jax.tree.map(cut, log_forms.columns_of(log)),
            present=jax.tree.map(cut, log.present),
            checks=jax.tree.map(lambda check: jnp.full(blocks_per_log, check), checks),
        )
        return _Drawn(buffer=blocks, own=own_results(functions, log))

    @jax.jit
    def draw_group(group: Array) -> _Drawn:
        def draw_lane(lane: Array) -> _Drawn:
            return stack.map(functools.partial(draw_log, start + group * _LANES + lane))

        return batching.map_in_batches(draw_lane, _LANES, rounds)

    def add_group(group: Array, by_slot: list[_Drawn]) -> list[_Drawn]:
        drawn = draw_group(group)

        def put(slot: int, buffer: Array, by_lane: Array) -> Array:
            by_block = by_lane[:, slot].swapaxes(0, 1)
            return lax.dynamic_update_slice_in_dim(buffer, by_block, group * blocks_per_log, axis=0)

        added = []
        for slot, (buffer, own) in enumerate(by_slot):
            buffer = jax.tree.map(functools.partial(put, slot), buffer, drawn.buffer)
            added.append(_Drawn(buffer=buffer, own=own.at[group].set(drawn.own[:, slot])))
        return added

    # A group's arrays are (lanes, slots, blocks of a log, ...), and a buffer's (blocks, lanes, ...).
    shapes = draw_group.eval_shape(groups)
    empty = _Drawn(
        buffer=jax.tree.map(lambda each: jnp.zeros((_BLOCKS, _LANES, *each.shape[3:]), each.dtype), shapes.buffer),
        own=jnp.zeros((_BLOCKS // blocks_per_log, _LANES, shapes.own.shape[-1])),
    )
    return lax.fori_loop(0, groups, add_group, [empty] * stack.slots)


@compiling.jit
def _estimate(buffer: _Buffer, wanted: Wanted, quantiles: Quantiles, rounds: Array, groups: Array) -> Array:
    """The `built_in_results` of the buffer's first `groups` groups, shaped (most groups, lanes, results)."""
    buffer = log_forms.widened(buffer)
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
