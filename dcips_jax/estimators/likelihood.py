"""The empirical likelihood estimate of Karampatziakis, Langford and Mineiro (2020)."""

import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend.numerics import exact_dot
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.student import Z_95

_HALVINGS = 40


def empirical_likelihood(rewards: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The estimate and a normal 95% interval, for weights that may be anywhere from 0 to infinity.

    Rounds get the most likely probabilities under which the mean weight is 1: each 1 / (n (1 + m (w - 1))).
    Weight that they cannot make up is imputed at the mean reward. Both arrays are shaped (rounds,).
    """
    rounds = len(weights)
    excess = weights - 1
    stretch = 1 + _multiplier(excess) * excess

    shares = weights / stretch / rounds
    missing = jnp.maximum(1 - shares.sum(), 0)
    value = exact_dot(shares, rewards) + missing * rewards.mean()

    # The error is what is left of IPS's terms once they are regressed on w - 1.
    terms = weights * rewards - value
    residuals = terms - ratio(exact_dot(terms, excess), exact_dot(excess, excess)) * excess
    margin = Z_95 * jnp.sqrt((residuals**2 / stretch).sum()) / rounds
    margin = jnp.where(rounds > 1, margin, jnp.nan)
    return value, value - margin, value + margin


def _multiplier(excess: Array) -> Array:
    """By bisection, the Lagrange multiplier m in [0, 1] at which sum(excess / (1 + m excess)) is 0, or the nearest."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_too_heavy = (excess / (1 + middle * excess)).sum() > 0
        return jnp.where(is_too_heavy, middle, low), jnp.where(is_too_heavy, high, middle)

    # No round's probability may exceed 1.
    rounds = len(excess)
    largest_deficit = jnp.maximum(-excess.min(), 0)
    largest = jnp.minimum(ratio((rounds - 1) / rounds, largest_deficit, 1.0), 1)
    low, _ = lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros_like(largest), largest))

    # Halvings have no useful gradient. Where the sum is 0, a Newton step of length zero carries it.
    root = lax.stop_gradient(low)
    terms = excess / (1 + root * excess)
    step = ratio(terms.sum(), lax.stop_gradient(exact_dot(terms, terms)))
    has_root = (excess.sum() > 0) & ((excess / (1 + largest * excess)).sum() < 0)
    return jnp.where(has_root, root + (step - lax.stop_gradient(step)), low)
