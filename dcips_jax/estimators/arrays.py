"""The arguments of the public estimators, checked and in one floating type."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend.numerics import is_known
from dcips_jax.errors import InputError
from dcips_jax.grids import check_constants

MAX_WEIGHT = 1e30  # Simulated ratios are held here, so that float32 sums stay finite.


def as_log(rewards: ArrayLike, weights: ArrayLike, ranks: tuple[int, ...] = (1,)) -> tuple[Array, Array]:
    """Both arrays in one floating type of at least 32 bits, after checking their shapes."""
    rewards = jnp.asarray(rewards)
    weights = jnp.asarray(weights)
    if rewards.shape != weights.shape or weights.ndim not in ranks or not weights.size:
        raise InputError(
            f"rewards has shape {rewards.shape} and weights {weights.shape}; give two non-empty arrays of "
            "the same length, one entry a round. For a batch of logs, use jax.vmap."
        )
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


def as_grid(name: str, values: ArrayLike, like: Array) -> Array:
    """A 1-D grid of clipping constants in the log's type."""
    grid = jnp.asarray(values, like.dtype)
    if grid.ndim != 1 or not grid.size:
        raise InputError(f"{name} has shape {grid.shape}; give a 1-D grid with at least one value.")
    if is_known(values):
        check_constants(name, values)
    return grid
