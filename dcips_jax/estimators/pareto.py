"""Pareto-smoothed importance sampling (Vehtari et al. 2024), with ArviZ's choices."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend.numerics import exact_dot
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.student import Z_95

_SHORTEST_TAIL = 5
_FEWEST_RATES = 30  # The fit tries this many rates, plus the square root of the tail's length.
_PRIOR_SHAPE = 0.5
_PRIOR_VALUES = 10  # The fitted shape is drawn to the prior's as if by this many values.


def psis(rewards: Array, weights: Array) -> tuple[Array, Array, Array]:
    """SNIPS with smoothed weights, and the 95% interval that holds those weights fixed. Arrays are (rounds,)."""
    smoothed = smooth(weights)
    shares = ratio(smoothed, smoothed.sum())
    value = exact_dot(shares, rewards)
    error = jnp.linalg.norm(shares * (rewards - value)) if len(weights) > 1 else jnp.nan
    return value, value - Z_95 * error, value + Z_95 * error


def smooth(weights: Array) -> Array:
    """The largest min(n / 5, 3 sqrt(n)) weights become quantiles of a generalised Pareto law fitted to them."""
    rounds = len(weights)
    longest_tail = math.ceil(min(rounds / 5, 3 * rounds**0.5))
    if longest_tail < _SHORTEST_TAIL:
        return weights

    largest, rows = lax.top_k(weights, longest_tail + 1)
    tail = largest[:-1]
    cutoff = largest[-1]
    maximum = largest[0]
    excess = ratio(tail - cutoff, maximum)

    count = (excess > 0).sum()  # Ties with the cutoff shorten the tail.
    is_usable = (excess > 0) & (count >= _SHORTEST_TAIL)

    # A tail that is too short is left as it is. The fit then gets harmless input, or its NaN would reach the gradient.
    ranks = jnp.arange(longest_tail, dtype=excess.dtype)
    excess = jnp.where(is_usable.any(), excess, 1 / (1 + ranks))
    count = jnp.where(is_usable.any(), count, longest_tail)

    shape, spread = _fit_pareto(excess, count)
    share_above = (ranks + 0.5) / count.astype(ranks.dtype)
    quantiles = cutoff + maximum * spread * jnp.expm1(-shape * jnp.log(share_above)) / shape

    is_usable &= jnp.isfinite(quantiles)
    smoothed_tail = jnp.where(is_usable, jnp.minimum(quantiles, maximum), tail)
    return weights.at[rows[:-1]].set(smoothed_tail.astype(weights.dtype))


def _fit_pareto(excess: Array, count: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's (2009) shape and scale, from `count` falling values and then zeros.

    A rate is -shape / scale. Rates on a grid are averaged, each by its profile likelihood.
    """
    first_quartile = excess[count - (count + 2) // 4]
    count = count.astype(excess.dtype)
    rate_count = _FEWEST_RATES + jnp.floor(jnp.sqrt(count))
    index = jnp.arange(1, _FEWEST_RATES + math.isqrt(len(excess)) + 1, dtype=excess.dtype)
    rates = 1 / excess[0] + (1 - jnp.sqrt(rate_count / (index - 0.5))) / (3 * first_quartile)

    def shape_at(rate: Array) -> Array:
        return jnp.log1p(-rate * excess).sum() / count

    shapes = jax.vmap(shape_at)(rates)
    log_likelihoods = count * (jnp.log(-rates / shapes) - shapes - 1)
    log_likelihoods = jnp.where(index <= rate_count, log_likelihoods, -jnp.inf)
    rate = exact_dot(jax.nn.softmax(log_likelihoods), rates)

    shape = shape_at(rate)
    with_prior = (count * shape + _PRIOR_VALUES * _PRIOR_SHAPE) / (count + _PRIOR_VALUES)
    return with_prior, -shape / rate
