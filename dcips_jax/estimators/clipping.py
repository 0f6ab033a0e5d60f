"""IPS and its hard-clipped forms: equations 1, 2 and 4 of Lichtenberg et al. (2023)."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.estimators.arrays import as_constant, as_log, sum_blocks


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


def grid_sums(rewards: Array, weights: Array, upper: Array, lower: Array) -> Array:
    """Sums of `r * min(w, U)` for each U, followed by sums of `r * max(1 / L - w, 0)` for each L.

    The clip is the sum of these two parts, so a grid costs |U| + |L| a round, not |U| * |L|. Stepping
    through the rounds keeps the grid in vector registers; `vmap` over logs to amortise the loop.
    """
    sign = jnp.concatenate([jnp.ones_like(upper), -jnp.ones_like(lower)])
    offset = jnp.concatenate([jnp.zeros_like(upper), 1 / lower])
    ceiling = jnp.concatenate([upper, jnp.ones_like(lower)])

    def add(sums: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        reward, weight = pair
        return sums + reward * jnp.minimum(jnp.maximum(sign * weight + offset, 0), ceiling), None

    return lax.scan(add, jnp.zeros_like(sign), (rewards.ravel(), weights.ravel()))[0]


@jax.jit
def surface(rewards: Array, weights: Array, upper: Array, lower: Array) -> Array:
    """dcIPS of one (rounds, positions) log on a whole grid, shaped (upper, lower)."""

    def block(*arrays: Array) -> Array:
        rewards, weights = (jnp.pad(x.ravel(), (0, -x.size % 8)).reshape(8, (x.size + 7) // 8) for x in arrays)
        return jax.vmap(grid_sums, (0, 0, None, None))(rewards, weights, upper, lower).sum(0)

    parts = sum_blocks(block, rewards, weights) / len(rewards)
    return parts[: len(upper), None] + parts[None, len(upper) :]
