"""Pareto-smoothed importance sampling (Vehtari et al. 2024), with ArviZ's choices."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.inference.arithmetic import ratio

_SHORTEST_TAIL = 5


def psis(rewards: Array, weights: Array) -> tuple[Array, Array, Array]:
    """SNIPS with smoothed weights, and the 95% interval that holds those weights fixed."""
    smoothed = smooth(weights)
    shares = ratio(smoothed, smoothed.sum())
    value = shares @ rewards
    reach = 1.959963984540054 * jnp.linalg.norm(shares * (rewards - value)) if len(weights) > 1 else jnp.nan
    return value, value - reach, value + reach


def smooth(weights: Array) -> Array:
    """The largest min(n / 5, 3 sqrt(n)) weights become quantiles of a generalised Pareto law fitted to them."""
    most = math.ceil(min(len(weights) / 5, 3 * len(weights) ** 0.5))
    if most < _SHORTEST_TAIL:
        return weights
    largest, rows = lax.top_k(weights, most + 1)
    cutoff, rows = largest[-1], rows[:-1]
    excess = ratio(largest[:-1] - cutoff, largest[0])

    # Ties with the cutoff shorten the tail.
    count = (excess > 0).sum()
    shape, spread = _fit_pareto(excess, count)
    above = (jnp.arange(most) + 0.5) / count
    quantiles = cutoff + largest[0] * spread * jnp.expm1(-shape * jnp.log(above)) / shape
    usable = (excess > 0) & (count >= _SHORTEST_TAIL) & jnp.isfinite(quantiles)
    tail = jnp.where(usable, jnp.minimum(quantiles, largest[0]), largest[:-1])
    return weights.at[rows].set(tail.astype(weights.dtype))


def _fit_pareto(excess: Array, count: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's (2009) shape and scale, from `count` falling values and then zeros."""
    points, index = 30 + jnp.floor(jnp.sqrt(count)), jnp.arange(1, 31 + math.isqrt(len(excess)))
    quartile = excess[count - (count + 2) // 4]
    rates = 1 / excess[0] + (1 - jnp.sqrt(points / (index - 0.5))) / (3 * quartile)

    def shape_at(rate: Array) -> Array:
        return jnp.log1p(-rate * excess).sum() / count

    shapes = jax.vmap(shape_at)(rates)
    likelihoods = jnp.where(index <= points, count * (jnp.log(-rates / shapes) - shapes - 1), -jnp.inf)
    rate = jax.nn.softmax(likelihoods) @ rates
    shape = shape_at(rate)
    return (count * shape + 5) / (count + 10), -shape / rate  # A weak prior pulls the shape towards 1 / 2.
