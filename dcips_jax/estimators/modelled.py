"""The estimators that use a reward model, as statistics. A parameter of None is chosen from the log."""

import jax.numpy as jnp
from jax import Array

from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.procedures import Detailed, Rounds


def corrected(log: Rounds, weights: Array) -> Array:
    """The model's value of the target, plus the mean of its residuals at the given weights."""
    return log.mean_term(log.predicted_target + weights * (log.rewards - log.predicted))


def direct(log: Rounds) -> Array:
    return log.mean_term(log.predicted_target)


def doubly_robust(log: Rounds) -> Array:
    return corrected(log, log.weights)


def self_normalised(log: Rounds) -> Array:
    """The direct method plus mean(w residual) / mean(w) at each position, or plus nothing if every weight is zero."""
    correction = ratio(log.mean(log.weights * (log.rewards - log.predicted)), log.mean(log.weights))
    return direct(log) + log.per_round(correction)


def doubly_robust_clipped(log: Rounds, *, upper: Array, lower: Array) -> Detailed:
    """Doubly robust, with the weights of dcIPS."""
    weights = jnp.clip(log.weights, 1 / lower, upper)
    return Detailed(corrected(log, weights), {"upper": upper, "lower": lower})


def switch(log: Rounds, *, switch_threshold: Array | None) -> Detailed:
    """Switch-DR (Wang et al. 2017): it drops the residuals whose weight is above the threshold, by default sqrt(n)."""
    threshold = log.overview.rounds**0.5 if switch_threshold is None else switch_threshold
    weights = jnp.where(log.weights <= threshold, log.weights, 0)
    return Detailed(corrected(log, weights), {"parameter": threshold})


def shrinkage(log: Rounds, *, shrinkage_lambda: Array | None) -> Detailed:
    """DR with shrinkage (Su et al. 2020): the weights are lambda w / (w^2 + lambda). By default lambda is n."""
    strength = log.overview.rounds if shrinkage_lambda is None else shrinkage_lambda
    weights = log.weights / (1 + log.weights**2 / strength)
    return Detailed(corrected(log, weights), {"parameter": strength})
