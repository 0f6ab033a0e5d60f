"""IPS and its hard-clipped forms: equations 1, 2 and 4 of Lichtenberg et al. (2023)."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.backend import hardware
from dcips_jax.backend.batching import sum_blocks
from dcips_jax.estimators.arrays import as_columns, as_constant, as_grid, as_log
from dcips_jax.inference.procedures import Detailed, Rounds

_CPU_BLOCK_ROWS = 512


def ips(rewards: ArrayLike, weights: ArrayLike) -> Array:
    """Inverse propensity scoring: the mean of `rewards * weights`.

    Args:
        rewards: One log's rewards, shaped (rounds,).
        weights: The target's propensity of each logged action over the logging policy's, shaped (rounds,).

    Returns:
        The estimate, a scalar.

    Example:
        >>> float(ips([1, 0, 1, 1], [8, 1, 0.125, 1.5]))
        2.40625
    """
    rewards, weights = as_log(rewards, weights)
    return jnp.mean(rewards * weights)


def cips(rewards: ArrayLike, weights: ArrayLike, upper: ArrayLike) -> Array:
    """Clipped IPS: the mean of `rewards * min(weights, upper)`.

    Args:
        rewards: One log's rewards, shaped (rounds,).
        weights: The target's propensity of each logged action over the logging policy's, shaped (rounds,).
        upper: The cap U, at least 1.

    Returns:
        The estimate, a scalar.

    Example:
        >>> float(cips([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2))
        0.90625
    """
    return dcips(rewards, weights, upper, jnp.inf)


def dcips(rewards: ArrayLike, weights: ArrayLike, upper: ArrayLike, lower: ArrayLike) -> Array:
    """Double-clipped IPS, with weights capped at `upper` and floored at `1 / lower`. `inf` switches a side off.

    Args:
        rewards: One log's rewards, shaped (rounds,).
        weights: The target's propensity of each logged action over the logging policy's, shaped (rounds,).
        upper: The cap U, at least 1.
        lower: L, at least 1. The floor is 1 / L.

    Returns:
        The estimate, a scalar.

    Example:
        >>> float(dcips([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2, lower=2))
        1.0
    """
    rewards, weights = as_log(rewards, weights)
    upper = as_constant("upper", upper, weights)
    lower = as_constant("lower", lower, weights)
    return jnp.mean(rewards * clip(weights, upper, lower))


def clip(weights: Array, upper: ArrayLike, lower: ArrayLike) -> Array:
    """The double clip."""
    return clip_between(weights, cap=upper, floor=1 / jnp.asarray(lower))


def clip_between(weights: Array, cap: ArrayLike, floor: ArrayLike) -> Array:
    """A weight on a bound passes through, so gradients are right at U = L = 1, and where the cap is a weight."""
    return jnp.where(weights > cap, cap, jnp.where(weights < floor, floor, weights))


def dcips_grid(rewards: ArrayLike, weights: ArrayLike, upper: ArrayLike, lower: ArrayLike) -> Array:
    """`dcips` for every pair of constants from two grids.

    It costs len(upper) + len(lower) operations a round, not their product.

    Args:
        rewards: One log's rewards, shaped (rounds,), or (rounds, positions) for a log of lists.
        weights: Its weights, of the same shape.
        upper: The values of U, a 1-D array.
        lower: The values of L, a 1-D array.

    Returns:
        The estimates, shaped (len(upper), len(lower)).

    Example:
        >>> dcips_grid([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=[2, jnp.inf], lower=[2, jnp.inf]).tolist()
        [[1.0, 0.90625], [2.5, 2.40625]]
    """
    rewards, weights = as_columns(rewards, weights)
    upper = as_grid("upper", upper, weights)
    lower = as_grid("lower", lower, weights)

    bytes_per_row = 2 * weights.dtype.itemsize * (len(upper) + len(lower))
    rows = hardware.budget() // bytes_per_row
    if hardware.on_cpu():
        rows = min(rows, _CPU_BLOCK_ROWS)
    block_rounds = max(rows // weights.shape[1], 1)

    on_block = functools.partial(grid_sums, upper=upper, lower=lower)
    means = sum_blocks(on_block, rewards, weights, size=block_rounds) / len(rewards)
    capped_means = means[: len(upper), None]
    added_by_floor = means[None, len(upper) :]
    return capped_means + added_by_floor


def grid_sums(rewards: Array, weights: Array, upper: Array, lower: Array) -> Array:
    """Sums of `r * min(w, U)` for each U, followed by sums of `r * max(1 / L - w, 0)` for each L.

    The double clip is the sum of the two. On a CPU, stepping through the rounds keeps the sums in the cache; `vmap`
    over logs to amortise the loop.
    """
    floors = 1 / lower

    def terms(reward: Array, weight: Array) -> list[Array]:
        capped = jnp.where(weight > upper, upper, weight)
        shortfall = floors - weight
        return [reward * capped, reward * jnp.where(shortfall > 0, shortfall, 0)]

    def add_row(sums: list[Array], row: tuple[Array, Array]) -> tuple[list[Array], None]:
        return list(map(jnp.add, sums, terms(*row))), None

    rows = (rewards.ravel(), weights.ravel())
    if not hardware.on_cpu():
        return jnp.concatenate([by_row.sum(0) for by_row in jax.vmap(terms)(*rows)])
    sums, _ = lax.scan(add_row, [jnp.zeros_like(upper), jnp.zeros_like(lower)], rows, unroll=4)
    return jnp.concatenate(sums)


def clipped(log: Rounds, *, upper: Array | float, lower: Array | float) -> Detailed:
    """`dcips` as a statistic."""
    value = log.mean_term(log.rewards * clip(log.weights, upper, lower))
    return Detailed(value, {"upper": upper, "lower": lower})


def capped(log: Rounds, *, upper: Array | float) -> Detailed:
    return clipped(log, upper=upper, lower=math.inf)


def unclipped(log: Rounds) -> Detailed:
    return capped(log, upper=math.inf)
