"""Array plumbing for estimators: checks of shapes and constants, and two numerical helpers."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.errors import InputError
from dcips_jax.grids import check_constants


def as_log(rewards: ArrayLike, weights: ArrayLike, ranks: tuple[int, ...] = (1,)) -> tuple[Array, Array]:
    """Both arrays in one floating type of at least 32 bits, after checking their shapes."""
    rewards, weights = jnp.asarray(rewards), jnp.asarray(weights)
    try:
        chex.assert_equal_shape([rewards, weights])
        chex.assert_rank(weights, set(ranks))
        chex.assert_axis_dimension_gt(weights, 0, 0)
    except AssertionError:
        raise InputError(
            f"rewards has shape {rewards.shape} and weights {weights.shape}; give two non-empty arrays of "
            "the same length, one entry a round. For a batch of logs, use jax.vmap."
        ) from None
    dtype = jnp.result_type(rewards, weights, jnp.float32)
    return rewards.astype(dtype), weights.astype(dtype)


def as_columns(rewards: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """A log of rounds or of lists, shaped (rounds, positions)."""
    rewards, weights = as_log(rewards, weights, ranks=(1, 2))
    return rewards.reshape(len(rewards), -1), weights.reshape(len(weights), -1)


def as_constant(name: str, value: ArrayLike, like: Array) -> Array:
    """One clipping constant in the log's type. A traced value cannot be checked and is trusted."""
    if np.ndim(value) != 0:
        raise InputError(f"{name} has shape {np.shape(value)}; give one number, or jax.vmap over a grid.")
    if is_known(value):
        check_constants(name, value)
    return jnp.asarray(value, like.dtype)


def is_known(value: ArrayLike) -> bool:
    return not isinstance(value, jax.core.Tracer)


def sum_blocks(function: Callable[..., Any], *arrays: Array, size: int = 2**13) -> Any:
    """Add up `function` over blocks of rounds, which bounds its memory and that of its gradient."""
    count = len(arrays[0]) // size
    if count < 2:
        return function(*arrays)

    @jax.checkpoint
    def block(index: Array) -> Any:
        return function(*(jax.lax.dynamic_slice_in_dim(array, index * size, size) for array in arrays))

    def add(sums: Any, index: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, sums, block(index)), None

    rest = function(*(array[count * size :] for array in arrays))
    return jax.lax.scan(add, rest, jnp.arange(count))[0]


def ratio(top: Array, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero, with finite gradients."""
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1), otherwise)
