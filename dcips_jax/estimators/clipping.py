"""IPS and its hard-clipped forms: equations 1, 2 and 4 of Lichtenberg et al. (2023)."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.backend import hardware
from dcips_jax.backend.batching import sum_blocks
from dcips_jax.estimators.arrays import as_columns, as_constant, as_grid, as_log


def ips(rewards: ArrayLike, weights: ArrayLike) -> Array:
    """The mean of `rewards * weights`, where a weight is target over logging propensity.

    >>> float(ips([1, 0, 1, 1], [8, 1, 0.125, 1.5]))
    2.40625
    """
    rewards, weights = as_log(rewards, weights)
    return jnp.mean(rewards * weights)


def cips(rewards: ArrayLike, weights: ArrayLike, upper: ArrayLike) -> Array:
    """IPS with weights capped at `upper`.

    >>> float(cips([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2))
    0.90625
    """
    return dcips(rewards, weights, upper, jnp.inf)


def dcips(rewards: ArrayLike, weights: ArrayLike, upper: ArrayLike, lower: ArrayLike) -> Array:
    """IPS with weights capped at `upper` and floored at `1 / lower`; `inf` switches a side off.

    >>> float(dcips([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2, lower=2))
    1.0
    """
    rewards, weights = as_log(rewards, weights)
    upper, lower = as_constant("upper", upper, weights), as_constant("lower", lower, weights)
    return jnp.mean(rewards * clip(weights, upper, lower))


def clip(weights: Array, upper: ArrayLike, lower: ArrayLike) -> Array:
    """The double clip. A weight on a bound passes through, so gradients are right at U = L = 1 too."""
    floor = 1 / jnp.asarray(lower)
    return jnp.where(weights > upper, upper, jnp.where(weights < floor, floor, weights))


def dcips_grid(rewards: ArrayLike, weights: ArrayLike, upper: ArrayLike, lower: ArrayLike) -> Array:
    """`dcips` for every pair from two 1-D grids, shaped (len(upper), len(lower)).

    It costs len(upper) + len(lower) operations a round, not their product. It also takes a log of lists,
    shaped (rounds, positions).

    >>> dcips_grid([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=[2, jnp.inf], lower=[2, jnp.inf]).tolist()
    [[1.0, 0.90625], [2.5, 2.40625]]
    """
    rewards, weights = as_columns(rewards, weights)
    upper, lower = as_grid("upper", upper, weights), as_grid("lower", lower, weights)
    terms = max(hardware.budget() // (2 * weights.dtype.itemsize * (len(upper) + len(lower))), 1)
    size = max((min(terms, 512) if hardware.on_cpu() else terms) // weights.shape[1], 1)
    parts = sum_blocks(functools.partial(grid_sums, upper=upper, lower=lower), rewards, weights, size=size) / len(
        rewards
    )
    return parts[: len(upper), None] + parts[None, len(upper) :]


def grid_sums(rewards: Array, weights: Array, upper: Array, lower: Array) -> Array:
    """Sums of `r * min(w, U)` for each U, followed by sums of `r * max(1 / L - w, 0)` for each L.

    The clip is the sum of these two parts. On a CPU, stepping through the rounds keeps the grid in vector
    registers; `vmap` over logs to amortise the loop.
    """
    sign = jnp.concatenate([jnp.ones_like(upper), -jnp.ones_like(lower)])
    offset = jnp.concatenate([jnp.zeros_like(upper), 1 / lower])
    ceiling = jnp.concatenate([upper, jnp.full_like(lower, jnp.inf)])

    def terms(reward: Array, weight: Array) -> Array:
        part = sign * weight + offset
        return reward * jnp.where(part > ceiling, ceiling, jnp.where(part > 0, part, 0))

    pairs = rewards.ravel(), weights.ravel()
    if not hardware.on_cpu():
        return jax.vmap(terms)(*pairs).sum(0)
    return lax.scan(lambda sums, pair: (sums + terms(*pair), None), jnp.zeros_like(sign), pairs, unroll=4)[0]
