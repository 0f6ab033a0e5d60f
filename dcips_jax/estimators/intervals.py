"""Confidence intervals from influence values, and a finite-sample lower bound."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Estimate(NamedTuple):
    """A value, its interval, and the constants behind it (NaN where it has none)."""

    value: Array
    low: Array
    high: Array
    upper: Array | float = jnp.nan
    lower: Array | float = jnp.nan
    parameter: Array | float = jnp.nan


def equal_mass(rewards: Array) -> Array:
    return jnp.full(len(rewards), 1 / len(rewards), rewards.dtype)


def influence(statistic: Callable[[Array], Array], mass: Array) -> tuple[Array, Array]:
    """A statistic of the rounds' shares, and each round's part of its error: the infinitesimal jackknife.

    The parts' squares add up to the variance. One backward pass gives them all, through every constant
    that the statistic chose from the data, in memory proportional to the log.
    """
    value, slopes = jax.value_and_grad(statistic)(mass)
    rounds = len(mass)
    return value, (slopes - mass @ slopes) * (1 / (rounds * (rounds - 1)) ** 0.5 if rounds > 1 else jnp.nan)


def normal_interval(statistic: Callable[[Array], Array], mass: Array, z: ArrayLike) -> Estimate:
    value, parts = influence(statistic, mass)
    reach = z * jnp.sqrt(parts @ parts)
    return Estimate(value, value - reach, value + reach)


def student_quantile(z: ArrayLike, parts: Array) -> Array:
    """Widen `z` when few rounds carry the variance: Satterthwaite's degrees of freedom, in Fisher's series."""
    squares = _relative_squares(parts)
    freedom = 2 * jnp.maximum(squares.sum() ** 2 / jnp.maximum(squares @ squares, 1), 1)
    z = jnp.asarray(z)
    return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)


def skewness_shift(z: ArrayLike, parts: Array) -> Array:
    """How far skewness moves both ends of a Student interval: the first term of the Edgeworth expansion."""
    squares = _relative_squares(parts)
    return (2 * jnp.asarray(z) ** 2 + 1) / 6 * (squares @ parts) / jnp.maximum(squares.sum(), 1)


def _relative_squares(parts: Array) -> Array:
    return (parts / jnp.maximum(jnp.abs(parts).max(), jnp.finfo(parts.dtype).tiny)) ** 2


def bernstein_lower_bound(terms: Array, span: ArrayLike, risk: ArrayLike) -> Array:
    """Below the terms' expectation with chance at least 1 - risk, if they lie in a range of width `span`.

    The empirical Bernstein bound of Maurer and Pontil (2009).
    """
    rounds, log_term = len(terms), jnp.log(2 / jnp.asarray(risk))
    spread = jnp.sqrt(2 * terms.var(ddof=1) * log_term / rounds)
    return terms.mean() - spread - 7 * jnp.asarray(span) * log_term / (3 * (rounds - 1))
