"""The empirical likelihood estimate of Karampatziakis, Langford and Mineiro (2020)."""

import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.inference.arithmetic import ratio

_HALVINGS = 40


def empirical_likelihood(rewards: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The estimate and a normal 95% interval, for weights that may be anywhere from 0 to infinity.

    Rounds get the most likely chances under which the mean weight is 1: each 1 / (n (1 + tilt (w - 1))). Weight
    that they cannot make up is priced at the mean reward.
    """
    rounds, excess = len(weights), weights - 1

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        too_heavy = (excess / (1 + middle * excess)).sum() > 0
        return jnp.where(too_heavy, middle, bracket[0]), jnp.where(too_heavy, bracket[1], middle)

    # No round's chance may exceed 1.
    largest = jnp.minimum(ratio((rounds - 1) / rounds, jnp.maximum(-excess.min(), 0), 1.0), 1)
    tilt = lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros_like(largest), largest))[0]
    shares = weights / (1 + tilt * excess) / rounds
    value = shares @ rewards + jnp.maximum(1 - shares.sum(), 0) * rewards.mean()

    terms = weights * rewards - value
    residuals = terms - ratio(terms @ excess, excess @ excess) * excess
    reach = 1.959963984540054 * jnp.sqrt((residuals**2 / (1 + tilt * excess)).sum()) / rounds
    reach = jnp.where(rounds > 1, reach, jnp.nan)
    return value, value - reach, value + reach
