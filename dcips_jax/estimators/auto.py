"""The recommended estimate: capped weights, a fitted baseline, and the tail given back on evidence."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.estimators.arrays import as_log, ratio
from dcips_jax.estimators.intervals import Estimate, equal_mass, influence, student_quantile
from dcips_jax.estimators.rivals import beta_ips, over_positions

_EVIDENCE = 1.5  # The squared t statistic beyond which the tail starts to be given back.


def auto_estimate(rewards: ArrayLike, weights: ArrayLike) -> Array:
    """The best estimate this package can make from one log. It relies on E[w] = 1.

    Weights are capped at n ** (1 / 4), and the weight that is then missing from a mean of 1 is priced at a
    fitted baseline reward. If the capped rows' rewards contradict that baseline, a James-Stein share of
    their excess weight is given back. Scaling or shifting the rewards scales or shifts the result.

    >>> round(float(auto_estimate([1, 0, 1, 1, 0, 1], [3.0, 0.5, 0.2, 1.5, 0.3, 0.5])), 3)
    0.827
    """
    rewards, weights = as_log(rewards, weights)
    return auto(rewards, weights, equal_mass(rewards))


def starting_cap(rounds: int) -> float:
    return rounds**0.25


def auto(rewards: Array, weights: Array, mass: Array) -> Array:
    """`auto_estimate` for one position, as a function of the rounds' shares."""
    kept, baseline = _fit(rewards, weights, mass)
    return jnp.clip(baseline + mass @ (kept * (rewards - baseline)), rewards.min(), rewards.max())


def auto_interval(rewards: Array, weights: Array, z: ArrayLike) -> Estimate:
    """The estimate for a (rounds, positions) log, with an interval made for skewed, heavy-tailed terms.

    Each side's variance counts one unseen round of large weight and extreme reward. The interval also
    spans that of beta-IPS, which caps nothing and so guards against the cap's bias.
    """
    mass, rounds = equal_mass(rewards), len(rewards)
    baseline = jax.vmap(_fit, (1, 1, None))(rewards, weights, mass)[1]
    large = jnp.maximum(
        jnp.minimum(starting_cap(rounds), weights.max(0)), ratio(mass @ weights**2, mass @ weights, 1.0)
    )
    extremes = jnp.stack([rewards.min(0), rewards.max(0)])
    gaps = extremes - jnp.clip(baseline, extremes[0], extremes[1])[None]
    unseen = ((gaps * large[None] / rounds) ** 2).sum(1)

    value, parts = influence(lambda mass: over_positions(auto, rewards, weights, mass), mass)
    uncapped, uncapped_parts = influence(lambda mass: over_positions(beta_ips, rewards, weights, mass), mass)
    below, above = student_quantile(z, parts) * jnp.sqrt(parts @ parts + unseen)
    under, over = student_quantile(z, uncapped_parts) * jnp.sqrt(uncapped_parts @ uncapped_parts + unseen)
    return Estimate(value, jnp.minimum(value - below, uncapped - under), jnp.maximum(value + above, uncapped + over))


def _fit(rewards: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
    """The weights that `auto` keeps, and their baseline."""
    capped = jnp.minimum(weights, starting_cap(len(weights)))
    excess = weights - capped
    # The t statistic has no unit; dividing the units out keeps its squares finite in float32.
    tail = ratio(excess, excess.max()) * ratio(rewards - _baseline(rewards, capped, mass), jnp.abs(rewards).max())
    signal, noise = len(weights) * (mass @ tail) ** 2, _EVIDENCE * (mass @ tail**2)
    kept = capped + excess * ratio(signal - noise, jnp.where(signal > noise, signal, 0))
    return kept, _baseline(rewards, kept, mass)


def _baseline(rewards: Array, weights: Array, mass: Array) -> Array:
    """The variance-minimising baseline. Spread is taken about 1, so that equal weights cannot blow it up."""
    centre = ratio(mass @ (weights * rewards), mass @ weights, mass @ rewards)
    unit = jnp.maximum(weights.max(), 1)
    return centre + ratio(mass @ ((weights / unit) ** 2 * (rewards - centre)), mass @ ((weights - 1) / unit) ** 2)
