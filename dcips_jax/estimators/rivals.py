"""The estimators that double clipping competes with.

Each takes one position's rewards and weights, and `mass`: the share of each round, which sums to 1.
Differentiating in `mass` gives the estimator's standard error (see `intervals`).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.estimators.arrays import ratio

Rule = Callable[[Array, Array, Array], Array]


def over_positions(rule: Rule, rewards: Array, weights: Array, mass: Array) -> Array:
    """Apply a one-position rule to each position of a log, and add up."""
    return jax.vmap(rule, (1, 1, None))(rewards, weights, mass).sum()


def snips(rewards: Array, weights: Array, mass: Array) -> Array:
    """Self-normalised IPS; zero if every weight is."""
    return ratio(mass @ (rewards * weights), mass @ weights)


def beta_ips(rewards: Array, weights: Array, mass: Array) -> Array:
    """IPS with the variance-minimising baseline, Cov(w, wr) / Var(w)."""
    mean = mass @ weights
    centred = weights - mean
    variance = mass @ centred**2
    # Equal weights leave only rounding noise in the variance.
    variance = jnp.where(variance > 1e-20 * mean**2, variance, 0)
    baseline = ratio(mass @ (centred * weights * rewards), variance, mass @ rewards)
    return mass @ (weights * rewards) + baseline * (1 - mean)


def subgaussian_strength(weights: Array, mass: Array) -> Array:
    """The lambda that Metelli et al. (2021) derive for confidence 95%, at the sample's mean of w^2."""
    square = jnp.maximum((mass @ weights**2).max(), 1)
    return jnp.minimum(jnp.sqrt(2 * jnp.log(20.0) / (3 * square * len(weights))), 1)


def subgaussian_weights(weights: Array, strength: Array) -> Array:
    return ratio(weights, 1 - strength + strength * weights)


def log_smoothed_terms(rewards: Array, weights: Array, strength: Array) -> Array:
    """log(1 + lambda w r) / lambda (Sakhi et al. 2024), in units of the largest reward, and odd in r."""
    rate = ratio(strength, jnp.abs(rewards).max())
    return jnp.sign(rewards) * ratio(jnp.log1p(rate * weights * jnp.abs(rewards)), rate, weights * jnp.abs(rewards))


def shrunk_weights(weights: Array, strength: Array) -> Array:
    return weights / (1 + weights**2 / strength)
