"""The recommended estimate: capped weights, a fitted baseline, and the tail given back on evidence."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.estimators.arrays import as_log, ratio, sum_blocks
from dcips_jax.estimators.intervals import Estimate, equal_mass, influence, skewness_shift, student_quantile
from dcips_jax.estimators.rivals import beta_ips, over_positions

_EVIDENCE = 1.5  # The squared t statistic beyond which the tail starts to be given back.


def auto_estimate(rewards: ArrayLike, weights: ArrayLike) -> Array:
    """The best estimate this package can make from one log. It relies on E[w] = 1.

    Weights are capped at n ** (1 / 4), and the weight that is then missing from a mean of 1 is priced at a
    fitted baseline reward. If the capped rows' rewards contradict that baseline, a James-Stein share of
    their excess weight is given back. Scaling or shifting the rewards scales or shifts the result.

    >>> round(float(auto_estimate([1, 0, 1, 1, 0, 1], [3.0, 0.5, 0.2, 1.5, 0.3, 0.5])), 3)
    0.889
    """
    rewards, weights = as_log(rewards, weights)
    return auto(rewards, weights, equal_mass(rewards))


def starting_cap(rounds: int) -> float:
    return rounds**0.25


def auto(rewards: Array, weights: Array, mass: Array) -> Array:
    """`auto_estimate` for one position, as a function of the rounds' shares."""
    return jnp.clip(_fit(rewards, weights, mass)[0], rewards.min(), rewards.max())


def auto_interval(rewards: Array, weights: Array, z: ArrayLike) -> Estimate:
    """The estimate for a (rounds, positions) log, with an interval made for skewed, heavy-tailed terms.

    Each side's variance counts what the log may not have seen: one more round of large weight and extreme
    reward or, if larger, the weight missing from a mean of 1, mispriced by one standard deviation of the
    reward. The side of the longer tail reaches further still. The interval also spans that of beta-IPS,
    which caps nothing and so guards against the cap's bias.
    """
    mass, rounds = equal_mass(rewards), len(rewards)
    mean, extremes = mass @ weights, jnp.stack([rewards.min(0), rewards.max(0)])
    baseline = jnp.clip(jax.vmap(_fit, (1, 1, None))(rewards, weights, mass)[1], *extremes)[None]
    gaps, deviation = jnp.abs(extremes - baseline), jnp.sqrt(ratio(mass @ (weights * (rewards - baseline) ** 2), mean))
    large = jnp.maximum(jnp.minimum(starting_cap(rounds), weights.max(0)), ratio(mass @ weights**2, mean))
    mispriced = (1 - mean)[None] * jnp.minimum(gaps, jnp.where(mean > 0, deviation, jnp.inf)[None])
    unseen = (jnp.maximum(gaps * large[None] / rounds, mispriced) ** 2).sum(1)

    def around(estimator: Callable[[Array, Array, Array], Array]) -> Estimate:
        value, parts = influence(lambda mass: over_positions(estimator, rewards, weights, mass), mass)
        below, above = student_quantile(z, parts) * jnp.sqrt(parts @ parts + unseen)
        shift = skewness_shift(z, parts)
        return Estimate(value, value - below + jnp.minimum(shift, 0), value + above + jnp.maximum(shift, 0))

    capped, uncapped = around(auto), around(beta_ips)
    return Estimate(capped.value, jnp.minimum(capped.low, uncapped.low), jnp.maximum(capped.high, uncapped.high))


def _fit(rewards: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
    """The estimate and its baseline, from eleven means taken in one pass.

    c is the capped weight, x the excess over the cap as a share of the largest excess, and r the reward
    in standard form. The weights that count are q = c + share * largest * x.
    """
    cap, origin = starting_cap(len(weights)), rewards.mean()
    unit, largest = jnp.maximum(rewards.max() - origin, origin - rewards.min()), jnp.maximum(weights.max() - cap, 0)

    def block(rewards: Array, weights: Array, mass: Array) -> Array:
        c, x, r = (
            jnp.minimum(weights, cap),
            ratio(jnp.maximum(weights - cap, 0), largest),
            ratio(rewards - origin, unit),
        )
        return jnp.stack([r, c, c * r, c**2, c**2 * r, (c - 1) ** 2, x, x * r, x**2, x**2 * r, (x * r) ** 2]) @ mass

    r, c, cr, cc, ccr, spread, x, xr, xx, xxr, xxrr = sum_blocks(block, rewards, weights, mass)

    def fit(given_back: ArrayLike) -> tuple[Array, Array]:
        q, qr = c + given_back * x, cr + given_back * xr
        qq = cc + given_back * (2 * cap * x + given_back * xx)
        qqr = ccr + given_back * (2 * cap * xr + given_back * xxr)
        # The variance-minimising baseline, with the spread of q taken about 1: equal weights cannot blow it up.
        about_one = spread + given_back * (2 * (cap - 1) * x + given_back * xx) + 16 * jnp.finfo(r.dtype).eps
        centre = ratio(qr, q, r)
        baseline = centre + (qqr - centre * qq) / about_one
        return qr + baseline * (1 - q), baseline

    baseline = fit(0.0)[1]
    signal = len(weights) * (xr - baseline * x) ** 2
    noise = _EVIDENCE * jnp.maximum(xxrr - 2 * baseline * xxr + baseline**2 * xx, 0)
    estimate, baseline = fit(largest * ratio(signal - noise, jnp.where(signal > noise, signal, 0)))
    return origin + unit * estimate, origin + unit * baseline
