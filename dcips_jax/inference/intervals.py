"""Confidence intervals from the units' influences, and a finite-sample lower bound.

A unit's influence is its share of an estimate's error. Influences have mean 0, and the sum of their squares is the
estimate's variance.
"""

import math
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend.arrays import AnyArray
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.overview import Overview
from dcips_jax.inference.student import Z_95, Quantiles, student_quantile

Values = TypeVar("Values", float, np.ndarray)


class Estimate(NamedTuple):
    """A value, its interval, and the constants behind it (NaN where it has none)."""

    value: Array | float
    low: Array | float
    high: Array | float
    upper: Array | float = math.nan
    lower: Array | float = math.nan
    parameter: Array | float = math.nan


class Spread(NamedTuple):
    """Sums over units of the powers of their influences, for the statistics of one procedure."""

    second: AnyArray  # (statistics, statistics): the products of every two.
    third: AnyArray | None = None  # (statistics,), if the procedure asks for skewness.
    fourth: AnyArray | None = None  # Likewise.


class Fit(NamedTuple):
    """All that a procedure's report is made from."""

    values: Array  # (statistics,)
    details: dict[str, Array]  # What the statistics gave beside their values.
    spread: Spread
    influence_size: Array  # `spread` counts influences in multiples of this.
    overview: Overview
    quantiles: Quantiles

    @property
    def errors(self) -> Array:
        """The standard errors, shaped (statistics,)."""
        is_diagonal = np.eye(len(self.values), dtype=bool)
        variances = jnp.where(is_diagonal, self.spread.second, 0).sum(0)
        return self.influence_size * jnp.sqrt(variances)


def normal_interval(fit: Fit) -> Estimate:
    """The value of a procedure's only statistic, with z standard errors either way.

    The statistic's details, if it has any, must be fields of `Estimate`, such as `upper`.
    """
    value = fit.values.squeeze()
    margin = fit.quantiles.z * fit.errors.squeeze()
    return Estimate(value=value, low=value - margin, high=value + margin, **fit.details)


def stretched(value: Values, end: Values, z: float) -> Values:
    """An end of a normal 95% interval, moved to `z` standard errors from the value."""
    return value + z / Z_95 * (end - value)


def skewed_interval(fit: Fit, index: int, unseen: Array) -> tuple[Array, Array]:
    """A Student interval for statistic `index` that reaches further on the side of the longer tail.

    Each side reaches t sqrt(error^2 + unseen). `unseen` holds two variances, for below and for above, that stand for
    what the log may have missed. The degrees of freedom are Satterthwaite's, 2 (sum x^2)^2 / sum x^4 over the
    influences x, and at least 2, so they are few when few units carry the variance. `skewness_shift` then moves
    one end outwards, and never the other inwards.
    """
    assert fit.spread.third is not None
    assert fit.spread.fourth is not None
    second = jnp.asarray(fit.spread.second[index, index])
    third = jnp.asarray(fit.spread.third[index])
    fourth = jnp.asarray(fit.spread.fourth[index])

    freedom = 2 * jnp.maximum(ratio(second**2, fourth), 1)
    t = student_quantile(fit.quantiles.z, freedom)
    variance = fit.errors[index] ** 2
    below = t * jnp.sqrt(variance + unseen[0])
    above = t * jnp.sqrt(variance + unseen[1])

    value = fit.values[index]
    shift = skewness_shift(fit.quantiles.z, ratio(third, second)) * fit.influence_size
    return value - below + jnp.minimum(shift, 0), value + above + jnp.maximum(shift, 0)


def skewness_shift(z: Array | float, scaled_skewness: Array) -> Array:
    """How far skewness moves both ends of a Student interval: the first term of the Edgeworth expansion.

    It is (2 z^2 + 1) / 6 times `scaled_skewness`, which is sum x^3 / sum x^2 over the influences x.
    """
    return (2 * z**2 + 1) / 6 * scaled_skewness


def bernstein_lower_bound(
    mean: np.ndarray, error: np.ndarray, rounds: float, span: np.ndarray, risk: float
) -> np.ndarray:
    """Below the expectation with probability at least 1 - risk, if each round's term lies in a range of width `span`.

    It is the empirical Bernstein bound of Maurer and Pontil (2009), from the terms' mean and its standard error:
    mean - error sqrt(2 log(2 / risk)) - 7 span log(2 / risk) / (3 (n - 1)).
    """
    log_term = np.log(2 / risk)
    for_variance = error * np.sqrt(2 * log_term)
    for_range = 7 * span * log_term / (3 * (rounds - 1))
    return mean - for_variance - for_range
