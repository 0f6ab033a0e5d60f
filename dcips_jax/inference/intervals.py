"""Confidence intervals from the units' parts of an estimate's error, and a finite-sample lower bound."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.student import student_quantile
from dcips_jax.inference.tuning import Tuning


class Estimate(NamedTuple):
    """A value, its interval, and the constants behind it (NaN where it has none)."""

    value: Any
    low: Any
    high: Any
    upper: Any = jnp.nan
    lower: Any = jnp.nan
    parameter: Any = jnp.nan


class Spread(NamedTuple):
    """Sums over units of the powers of their parts, for an estimator's statistics."""

    second: Any  # (statistics, statistics)
    third: Any = None
    fourth: Any = None


class Fit(NamedTuple):
    values: Array  # One for each statistic.
    notes: dict[str, Any]
    spread: Spread
    unit: Array  # The size of a part of 1.

    @property
    def errors(self) -> Array:
        return self.unit * jnp.sqrt(jnp.where(np.eye(len(self.values), dtype=bool), self.spread.second, 0).sum(0))


def normal_interval(fit: Fit, scale: Summary, tuning: Tuning) -> Estimate:
    value, reach = fit.values.squeeze(), tuning.z * fit.errors.squeeze()
    return Estimate(value, value - reach, value + reach, **fit.notes)


def skewed_interval(fit: Fit, index: int, unseen: Array, z: Any) -> tuple[Array, Array]:
    """A Student interval for one statistic that reaches further on the side of the longer tail.

    `unseen` holds two variances, one to add below and one above, for what the log may have missed.
    """
    value, error = fit.values[index], fit.errors[index]
    second, third, fourth = fit.spread.second[index, index], fit.spread.third[index], fit.spread.fourth[index]
    # Satterthwaite's degrees of freedom are few when few units carry the variance.
    quantile = student_quantile(z, 2 * jnp.maximum(ratio(second**2, fourth), 1))
    below, above = (quantile * jnp.sqrt(error**2 + extra) for extra in unseen)
    shift = skewness_shift(z, second, third) * fit.unit
    return value - below + jnp.minimum(shift, 0), value + above + jnp.maximum(shift, 0)


def skewness_shift(z: Any, second: Array, third: Array) -> Array:
    """How far skewness moves both ends of a Student interval: the first term of the Edgeworth expansion."""
    return (2 * z**2 + 1) / 6 * ratio(third, second)


def bernstein_lower_bound(mean: Any, error: Any, rounds: float, span: Any, risk: float) -> Any:
    """Below the expectation with chance at least 1 - risk, if each round's term lies in a range of width `span`.

    The empirical Bernstein bound of Maurer and Pontil (2009), from the terms' mean and its standard error.
    """
    log_term = np.log(2 / risk)
    return mean - error * np.sqrt(2 * log_term) - 7 * span * log_term / (3 * (rounds - 1))
