"""Loops over many calls, in batches that suit the device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import hardware

T = TypeVar("T")

CPU_STEP_ROUNDS = 5000


def batch_size(function: Callable[..., Any], arguments: tuple[Any, ...], rounds: int) -> int:
    """How many calls of `function`, each on `rounds` rounds, to run side by side."""
    fitting = hardware.budget() // largest_array(jax.make_jaxpr(function)(*arguments).jaxpr)
    return max(min(fitting, CPU_STEP_ROUNDS // rounds) if hardware.on_cpu() else fitting, 1)


def largest_array(program: Any) -> int:
    """The bytes of the largest array that a jaxpr makes, as if the compiler fused nothing."""
    made = (output.aval for equation in program.eqns for output in equation.outvars)
    sizes = [array.size * array.dtype.itemsize for array in made if hasattr(array, "dtype")]
    return max([1, *sizes, *map(largest_array, jax.extend.core.subjaxprs(program))])


def map_in_batches(function: Callable[[Array], T], count: int, rounds: int) -> T:
    """`function(i)` for each i below `count`, stacked. Each call works on about `rounds` rounds."""
    function = jax.jit(function)
    steps = -(-count // batch_size(function, (jnp.int32(0),), rounds))
    if steps == 1:
        return jax.vmap(function)(jnp.arange(count, dtype=jnp.int32))
    lanes = -(-count // steps)
    indices = jnp.minimum(jnp.arange(steps * lanes, dtype=jnp.int32), count - 1).reshape(steps, lanes)
    stacked = lax.map(jax.vmap(function), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(steps * lanes, *leaf.shape[2:])[:count], stacked)


def sum_blocks(function: Callable[..., Any], *arrays: Any, size: int) -> Any:
    """Add up `function` over blocks of `size` rounds, which bounds its memory and that of its gradient."""
    count, left_over = divmod(len(jax.tree.leaves(arrays)[0]), size)
    if count < 2:
        return function(*arrays)

    @jax.checkpoint
    def block(index: Array) -> Any:
        return function(*jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, index * size, size), arrays))

    def add(sums: Any, index: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, sums, block(index)), None

    if left_over:
        start = function(*jax.tree.map(lambda array: array[count * size :], arrays))
    else:
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, 0))
    return jax.lax.scan(add, start, jnp.arange(count))[0]
