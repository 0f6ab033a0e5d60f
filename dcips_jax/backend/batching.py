"""Loops over many calls, in batches that suit the device."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import hardware, internals
from dcips_jax.backend.arrays import PyTree

T = TypeVar("T")

CPU_STEP_ROUNDS = 5000  # A step of this many rounds stays in the cache.
_GUESSED_ROUND_BYTES = 256  # Where a program cannot be inspected.


def divide_up(count: int, size: int) -> int:
    """How many groups of `size` hold `count` things."""
    return -(-count // size)


def even_size(count: int, most: int, multiple: int = 1) -> int:
    """The size, up to `most`, of the fewest equal groups that hold `count` things. They come in this `multiple`."""
    groups = multiple * divide_up(count, most * multiple)
    return divide_up(count, groups)


def batch_size(function: Callable[..., object], arguments: tuple[object, ...], rounds: int) -> int:
    """How many calls of `function`, each on `rounds` rounds, to run side by side."""
    size = hardware.budget() // largest_array(function, arguments, rounds)
    if hardware.on_cpu():
        size = min(size, CPU_STEP_ROUNDS // rounds)
    return max(size, 1)


def largest_array(function: Callable[..., object], arguments: tuple[object, ...], rounds: int) -> int:
    """The bytes of the largest array in a call on `rounds` rounds."""
    return internals.largest_array(jax.make_jaxpr(function)(*arguments)) or rounds * _GUESSED_ROUND_BYTES


def map_in_batches(function: Callable[[Array], T], count: int, rounds: int) -> T:
    """`function(i)` for each i below `count`, stacked. Each call works on about `rounds` rounds."""
    function = jax.jit(function, inline=True)  # It is traced once.
    steps = divide_up(count, batch_size(function, (jnp.int32(0),), rounds))
    if steps == 1:
        return jax.vmap(function)(jnp.arange(count, dtype=jnp.int32))

    # The last step is filled up by repeating the last call.
    lanes = divide_up(count, steps)
    indices = jnp.minimum(jnp.arange(steps * lanes, dtype=jnp.int32), count - 1)
    by_step = lax.map(jax.vmap(function), indices.reshape(steps, lanes))

    def flatten(leaf: Array) -> Array:
        return leaf.reshape(steps * lanes, *leaf.shape[2:])[:count]

    return jax.tree.map(flatten, by_step)


def sum_blocks(function: Callable[..., T], *arrays: PyTree, size: int) -> T:
    """Add up `function` over blocks of `size` rounds, which bounds its memory and that of its gradient."""
    rounds = len(jax.tree.leaves(arrays)[0])
    count, left_over = divmod(rounds, size)
    if count < 2:
        return function(*arrays)

    @jax.checkpoint
    def on_block(index: Array) -> T:
        block = jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, index * size, size), arrays)
        return function(*block)

    def add(sums: T, index: Array) -> tuple[T, None]:
        return jax.tree.map(jnp.add, sums, on_block(index)), None

    if left_over:
        rest = jax.tree.map(lambda array: array[count * size :], arrays)
        start = function(*rest)
    else:
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_block, 0))
    sums, _ = lax.scan(add, start, jnp.arange(count))
    return sums
