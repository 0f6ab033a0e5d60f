"""The estimators that double clipping competes with, as statistics of a log (see `fitting`)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.fitting import Rounds
from dcips_jax.inference.tuning import Tuning, given_or

Reported = tuple[Array, dict[str, Any]]


def snips(log: Rounds, tuning: Tuning) -> Array:
    """Self-normalised IPS; zero if every weight is."""
    return log.per_round(ratio(log.mean(log.rewards * log.weights), log.mean(log.weights)))


def capped_snips(log: Rounds, tuning: Tuning) -> Reported:
    """SNIPS with weights capped at the cube root of n."""
    capped = log._replace(weights=jnp.minimum(log.weights, log.scale.rows ** (1 / 3)))
    return snips(capped, tuning), {"upper": log.scale.rounds ** (1 / 3), "lower": jnp.inf}


def snips_pooled(log: Rounds, tuning: Tuning) -> Array:
    """IPS over the mean weight of all positions together."""
    mean_weight = log.mean_term(log.weights) / log.mean_term(jnp.ones_like(log.weights))
    return ratio(log.mean_term(log.rewards * log.weights), mean_weight)


def snips_slate(log: Rounds, tuning: Tuning) -> Array:
    """IPS over the mean pseudo-inverse weight."""
    return ratio(log.mean_term(log.rewards * log.weights), 1 + log.mean_term(log.weights - 1))


def beta_ips(log: Rounds, tuning: Tuning) -> Array:
    """IPS with the variance-minimising baseline, Cov(w, wr) / Var(w)."""
    terms, shifted = log.rewards * log.weights, log.weights - log.scale.mean_weight
    ips, shift = log.mean(terms), log.mean(shifted)
    mean_weight = log.scale.mean_weight + shift
    variance, covariance = log.mean(shifted**2) - shift**2, log.mean(shifted * terms) - shift * ips

    # Equal weights leave only rounding noise in the variance.
    variance = jnp.where(variance > 1e-20 * mean_weight**2, variance, 0)
    baseline = ratio(covariance, variance, log.mean(log.rewards))
    return log.per_round(ips + baseline * (1 - mean_weight))


def subgaussian(log: Rounds, tuning: Tuning) -> Reported:
    """Weights w / (1 - lambda + lambda w), by default at the lambda of Metelli et al. (2021) for 95%."""

    def default(mean_square: Array) -> Array:
        return jnp.minimum(jnp.sqrt(2 * jnp.log(20.0) / (3 * jnp.maximum(mean_square, 1) * log.scale.rounds)), 1)

    strength = given_or(tuning.subgaussian_lambda, default(log.scale.worst_square_weight))
    inverse = ratio(1.0, 1 - strength + strength * log.weights)
    terms = log.rewards * log.weights * inverse
    value = log.mean_term(terms)
    if tuning.subgaussian_lambda is None:
        # This adds zero, and lets the interval count the noise in lambda.
        value += log.mean_term(terms * (1 - log.weights) * inverse) * (
            default(log.mean(log.weights**2).max()) - strength
        )
    return value, {"parameter": strength}


def log_smoothing(log: Rounds, tuning: Tuning) -> Reported:
    """log(1 + lambda w r) / lambda (Sakhi et al. 2024), in units of the largest reward, and odd in r."""
    strength = given_or(tuning.smoothing_lambda, log.scale.rounds**-0.5)
    rate, size = ratio(strength, log.scale.largest_reward), log.weights * jnp.abs(log.rewards)
    return log.mean_term(jnp.sign(log.rewards) * ratio(jnp.log1p(rate * size), rate, size)), {"parameter": strength}


def corrected(log: Rounds, weights: Any) -> Array:
    """The reward model's value, plus its residuals at the given weights."""
    return log.mean_term(log.predicted_target + weights * (log.rewards - log.predicted))


def direct(log: Rounds, tuning: Tuning) -> Array:
    return log.mean_term(log.predicted_target)


def doubly_robust(log: Rounds, tuning: Tuning) -> Array:
    return corrected(log, log.weights)


def switch(log: Rounds, tuning: Tuning) -> Reported:
    threshold = given_or(tuning.switch_threshold, log.scale.rounds**0.5)
    return corrected(log, jnp.where(log.weights <= threshold, log.weights, 0)), {"parameter": threshold}


def shrinkage(log: Rounds, tuning: Tuning) -> Reported:
    strength = given_or(tuning.shrinkage_lambda, log.scale.rounds)
    return corrected(log, log.weights / (1 + log.weights**2 / strength)), {"parameter": strength}
