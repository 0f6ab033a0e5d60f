"""The estimators that double clipping competes with, as statistics. A parameter of None is chosen from the log."""

import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.estimators.clipping import capped
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.procedures import Detailed, Rounds

_NEARLY_ZERO = 1e-4  # Below this, three terms of a power series are right to 1e-12.


def snips(log: Rounds) -> Array:
    """Self-normalised IPS: mean(w r) / mean(w) at each position, or zero if every weight is."""
    return _self_normalised(log, log.weights)


def capped_snips(log: Rounds, *, upper: Array | None) -> Detailed:
    """SNIPS with capped weights. By default the cap is the cube root of n, which counts each position's own rows."""
    cap = log.overview.rows ** (1 / 3) if upper is None else upper
    reported = log.overview.rounds ** (1 / 3) if upper is None else upper
    weights = jnp.minimum(log.weights, cap)
    return Detailed(_self_normalised(log, weights), {"upper": reported, "lower": jnp.inf})


def _self_normalised(log: Rounds, weights: Array) -> Array:
    return log.per_round(ratio(log.mean(log.rewards * weights), log.mean(weights)))


def snips_pooled(log: Rounds) -> Array:
    """IPS over the mean weight of all positions together."""
    mean_weight = log.mean_term(log.weights) / log.mean_term(jnp.ones_like(log.weights))
    return ratio(log.mean_term(log.rewards * log.weights), mean_weight)


def snips_slate(log: Rounds) -> Array:
    """IPS over the mean of the pseudo-inverse weight, which is 1 plus the sum over slots of w - 1."""
    return ratio(log.mean_term(log.rewards * log.weights), 1 + log.mean_term(log.weights - 1))


def truncated(log: Rounds, *, upper: Array | None) -> Detailed:
    """IPS with capped weights. By default the cap is the square root of n."""
    return capped(log, upper=log.overview.rounds**0.5 if upper is None else upper)


def beta_ips(log: Rounds) -> Array:
    """IPS + b (1 - mean(w)): w is a control variate, with the optimal b = Cov(w, w r) / Var(w) (Gupta et al. 2024)."""
    terms = log.rewards * log.weights
    ips = log.mean(terms)

    # Weights are measured from the first pass's mean, so that their variance does not cancel.
    shifted = log.weights - log.overview.mean_weight
    shift = log.mean(shifted)
    mean_weight = log.overview.mean_weight + shift
    variance = log.mean(shifted**2) - shift**2
    covariance = log.mean(shifted * terms) - shift * ips

    # Equal weights leave only rounding noise in the variance.
    rounding = max(1e-20, (16 * float(jnp.finfo(variance.dtype).eps)) ** 2)
    variance = jnp.where(variance > rounding * mean_weight**2, variance, 0)
    baseline = ratio(covariance, variance, log.mean(log.rewards))
    return log.per_round(ips + baseline * (1 - mean_weight))


def subgaussian(log: Rounds, *, subgaussian_lambda: Array | None) -> Detailed:
    """IPS with the weights w / (1 - lambda + lambda w) of Metelli et al. (2021).

    By default lambda is theirs for 95%: sqrt(2 log(20) / (3 mean(w^2) n)).
    """

    def default(mean_square_weight: Array) -> Array:
        square = 2 * jnp.log(20.0) / (3 * jnp.maximum(mean_square_weight, 1) * log.overview.rounds)
        return jnp.minimum(jnp.sqrt(square), 1)

    strength = default(log.overview.worst_square_weight) if subgaussian_lambda is None else subgaussian_lambda
    shrinking = ratio(1.0, 1 - strength + strength * log.weights)
    terms = log.rewards * log.weights * shrinking
    value = log.mean_term(terms)

    if subgaussian_lambda is None:
        # This adds zero, and lets the interval count the noise in lambda.
        slope = log.mean_term(terms * (1 - log.weights) * shrinking)
        value += slope * (default(log.mean(log.weights**2).max()) - strength)
    return Detailed(value, {"parameter": strength})


def log_smoothing(log: Rounds, *, smoothing_lambda: Array | None) -> Detailed:
    """`logarithmic_smoothing` of rewards that are scaled to at most 1. By default lambda is 1 / sqrt(n).

    With R the largest |r|, a term is sign(r) R log(1 + lambda w |r| / R) / lambda, for rewards of any size or sign.
    """
    strength = log.overview.rounds**-0.5 if smoothing_lambda is None else smoothing_lambda
    rate = ratio(strength, log.overview.largest_reward)
    size = log.weights * jnp.abs(log.rewards)
    smoothed = ratio(jnp.log1p(rate * size), rate, size)
    return Detailed(log.mean_term(jnp.sign(log.rewards) * smoothed), {"parameter": strength})


def logarithmic_smoothing(log: Rounds, *, smoothing_lambda: Array | None) -> Detailed:
    """The mean of log(1 + lambda w r) / lambda (Sakhi et al. 2024). By default lambda is 1 / sqrt(n).

    It is NaN if a negative reward makes 1 + lambda w r zero or less.
    """
    strength = log.overview.rounds**-0.5 if smoothing_lambda is None else smoothing_lambda
    terms = log.weights * log.rewards
    smoothed = jnp.where(strength * terms > -1, _scaled_log1p(terms, strength), jnp.nan)
    return Detailed(log.mean_term(smoothed), {"parameter": strength})


def log_sum_exp(log: Rounds, *, lse_lambda: Array | None) -> Detailed:
    """-log(mean(exp(-lambda w r))) / lambda at each position (Behnamnia et al. 2025).

    By default lambda is 1 / sqrt(n).
    """
    strength = log.overview.rounds**-0.5 if lse_lambda is None else lse_lambda
    least = lax.stop_gradient(log.overview.least_term)
    terms = log.weights * log.rewards
    terms = jnp.where(terms < least, least, terms)  # Only a block's padding can be less.

    # Measured from this origin, the largest exponential is between 1 / e and e, so their mean stays within range.
    origin = jnp.where(strength * jnp.abs(least) > 1, least, 0)
    above = terms - origin
    mean_exponential = log.mean(jnp.exp(-strength * above))

    # Near 1, that mean has lost the digits that matter. This one is (1 - mean_exponential) / lambda, and keeps them.
    shortfall = log.mean(_scaled_expm1(above, -strength))
    is_near_one = strength * shortfall < 0.5
    if_near = _scaled_log1p(jnp.where(is_near_one, shortfall, 0), -strength)
    if_far = -jnp.log(jnp.where(is_near_one, 1, mean_exponential)) / jnp.where(is_near_one, 1, strength)

    value = origin + jnp.where(is_near_one, if_near, if_far)
    return Detailed(log.per_round(value), {"parameter": strength})


def _scaled_log1p(x: Array, rate: Array) -> Array:
    """log(1 + rate x) / rate. At a rate of 0 it is x, and has the right gradient."""
    product = rate * x
    is_small = jnp.abs(product) < _NEARLY_ZERO
    small = jnp.where(is_small, product, 0)
    series = x * (1 - small / 2 + small**2 / 3)
    return jnp.where(is_small, series, jnp.log1p(product) / jnp.where(is_small, 1, rate))


def _scaled_expm1(x: Array, rate: Array) -> Array:
    """(exp(rate x) - 1) / rate. At a rate of 0 it is x, and has the right gradient."""
    product = rate * x
    is_small = jnp.abs(product) < _NEARLY_ZERO
    small = jnp.where(is_small, product, 0)
    series = x * (1 + small / 2 + small**2 / 6)
    return jnp.where(is_small, series, jnp.expm1(product) / jnp.where(is_small, 1, rate))
