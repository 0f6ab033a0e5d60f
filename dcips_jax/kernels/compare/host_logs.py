"""Draw a comparison's logs into NumPy arrays, with what only a whole log can tell.

Most comparisons need nothing of a whole log. Their logs are then drawn as blocks, by a small program that serves every
length of log with that size of block. One further program gives the keys of all studies' blocks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import batching, compiling
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.decision.verdict import Checks
from dcips_jax.environments import streams
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Pinned
from dcips_jax.inference.blocks import Columns
from dcips_jax.kernels import log_forms
from dcips_jax.kernels.compare.per_log import Wanted, check_rows, own_results

T = TypeVar("T")

MOST_ROUNDS = 2**18  # Of the logs of one call.
_MOST_LOGS = 2**11
_MOST_LANES = 16


class Rounds(NamedTuple):
    """What the built-in estimators read. Each array ends with the axes (rounds, positions)."""

    columns: Columns
    present: Array | None

    @classmethod
    def of(cls, log: Draw) -> "Rounds":
        return cls(columns=log_forms.columns_of(log), present=log.present)


class HostLogs(NamedTuple):
    """Some logs of one setting. They are the first axis of each array."""

    rounds: Rounds
    checks: Checks | None
    own: AnyArray  # Their `own_results`.


def draw_logs(stack: Stack, functions: tuple[Pinned, ...], wanted: Wanted, start: int, stop: int) -> list[HostLogs]:
    """For each sampler, the logs of the repetitions in [start, stop)."""
    sampler = stack.first
    count = stop - start
    if functions or wanted.lift or sampler.whole or sampler.problems is not None:
        return _by_sampler(_whole_logs(stack, functions, wanted, start, count), stack, count)

    blocks = count * sampler.blocks
    by_slot = _blocks(_of_one_block(stack), _block_keys(sampler.key, start, sampler.blocks), blocks)

    def join(by_block: np.ndarray) -> np.ndarray:
        return by_block.reshape(count, -1, by_block.shape[-1])[:, : sampler.rounds]

    by_sampler = jax.tree.map(join, _by_sampler(by_slot, stack, blocks))
    return [HostLogs(rounds=rounds, checks=None, own=np.zeros((count, 0))) for rounds in by_sampler]


def _room(rounds: int) -> int:
    """For logs or blocks of this length."""
    return min(MOST_ROUNDS // rounds, _MOST_LOGS)


def _of_one_block(stack: Stack) -> Stack:
    stacked = None if stack.stacked is None else stack.stacked.of_one_block()
    return dataclasses.replace(stack, first=stack.first.of_one_block(), stacked=stacked)


def _by_sampler(by_slot: T, stack: Stack, count: int) -> list[T]:
    leaves, structure = jax.tree.flatten(jax.device_get(by_slot))
    return [jax.tree.unflatten(structure, [leaf[slot, :count] for leaf in leaves]) for slot in range(stack.count)]


@functools.partial(compiling.jit, draws=True, options=(compiling.LIGHT_OPTIMISATION,))
def _block_keys(key: Array, start: Array, blocks_per_log: Array) -> Array:
    """Of as many blocks as any call has room for, from the first of repetition `start` on."""
    logs, blocks = jnp.divmod(jnp.arange(_MOST_LOGS), blocks_per_log)
    return jax.vmap(streams.block_key, in_axes=(None, 0, 0))(key, start + logs, blocks)


@functools.partial(compiling.jit, draws=True, options=(compiling.LIGHT_OPTIMISATION,))
def _blocks(stack: Stack, keys: Array, count: Array) -> Rounds:
    def draw_block(sampler: Sampler, index: Array) -> Rounds:
        return Rounds.of(streams.draw_rounds(sampler.simulator, sampler.flaws, keys[index], sampler.rounds))

    return _fill(stack, draw_block, count)


@functools.partial(compiling.jit, draws=True)
def _whole_logs(stack: Stack, functions: tuple[Pinned, ...], wanted: Wanted, start: Array, count: Array) -> HostLogs:
    def draw_log(sampler: Sampler, index: Array) -> HostLogs:
        log = sampler.log(start + index)
        checks = check_rows(sampler.simulator, log, wanted)
        return HostLogs(rounds=Rounds.of(log), checks=checks, own=own_results(functions, log))

    return _fill(stack, draw_log, count)


def _fill(stack: Stack, function: Callable[[Sampler, Array], T], count: Array) -> T:
    """`function` of each sampler and each index below `count`. Its arrays gain the axes (slots, indices), and room."""
    function = jax.jit(function, inline=True)  # It is traced once.
    rounds = stack.first.rounds
    lanes = batching.batch_size(function, (stack.first, jnp.int32(0)), rounds)
    lanes = min(2 ** (lanes.bit_length() - 1), _MOST_LANES)  # It then divides the logs of a buffer.
    room = batching.divide_up(_room(rounds), lanes) * lanes

    def add_step(step: Array, tables: T) -> T:
        indices = jnp.int32(step * lanes) + jnp.arange(lanes, dtype=jnp.int32)
        found = stack.map(lambda sampler: jax.vmap(function, in_axes=(None, 0))(sampler, indices))
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=indices[0], axis=1)
        return jax.tree.map(put, tables, found)

    shapes = function.eval_shape(stack.first, jnp.int32(0))
    empty = jax.tree.map(lambda each: jnp.zeros((stack.slots, room, *each.shape), each.dtype), shapes)
    return lax.fori_loop(0, (count + lanes - 1) // lanes, add_step, empty)
