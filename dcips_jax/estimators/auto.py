"""The recommended estimate: capped weights, a fitted baseline, and the tail given back on evidence."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.estimators.arrays import as_log
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.fitting import Procedure, Rounds, value_of
from dcips_jax.inference.intervals import Estimate, Fit, skewed_interval
from dcips_jax.inference.tuning import Tuning

_EVIDENCE = 1.5  # The squared t statistic beyond which the tail starts to be given back.
_SIGNIFICANT = 3.0  # Standard errors between the mean weight and 1 that chance does not explain.
_TINY = 1e-18  # Dividing by less would overflow a float32 gradient.
_LARGEST_FLAW = 0.01  # The baseline is guarded against an error this large in the mean weight, and no larger.


def auto_estimate(rewards: ArrayLike, weights: ArrayLike) -> Array:
    """A dependable estimate from one log. It relies on E[w] = 1, and bears small errors in that.

    Weights are capped at n ** (1 / 4), and the weight that is then missing from a mean of 1 is priced at a
    fitted baseline reward. If the capped rows' rewards contradict that baseline, a James-Stein share of
    their excess weight is given back. Scaling or shifting the rewards scales or shifts the result.

    >>> round(float(auto_estimate([1, 0, 1, 1, 0, 1], [3.0, 0.5, 0.2, 1.5, 0.3, 0.5])), 3)
    0.867
    """
    return value_of(DenseBlocks.of_bandit(*as_log(rewards, weights)), auto, Tuning())


def starting_cap(rounds: Any) -> Any:
    return rounds**0.25


class Priced(NamedTuple):
    """For each position: an estimate, and the baseline at which it priced the missing weight."""

    value: Array
    baseline: Array


class WeightMeans(NamedTuple):
    """Means of some weights q and the standardised reward r."""

    weight: Array  # q
    weighted_reward: Array  # q r
    square: Array  # q^2
    square_reward: Array  # q^2 r


class CapSplit(NamedTuple):
    """A log split at a cap: the weights up to it, and their excess in units of the largest excess."""

    scale: Summary
    cap: Array
    unit: Array  # Rewards are standardised as (reward - mean) / unit.
    largest_excess: Array
    reward: Array
    kept: WeightMeans
    kept_about_one: Array  # The mean of (kept - 1)^2.
    excess: WeightMeans
    square_excess_reward: Array  # The mean of (excess * reward)^2.

    def price(self, share: Any, boldness: Any = 1.0) -> Priced:
        """The estimate when `share` of the excess is given back, in standardised rewards.

        The baseline goes `boldness` of the way from the self-normalised estimate to the one of least variance.
        """
        kept, excess, cap, given = self.kept, self.excess, self.cap, share * self.largest_excess
        weight = kept.weight + given * excess.weight
        weighted_reward = kept.weighted_reward + given * excess.weighted_reward
        square = kept.square + given * (2 * cap * excess.weight + given * excess.square)
        square_reward = kept.square_reward + given * (2 * cap * excess.weighted_reward + given * excess.square_reward)
        about_one = self.kept_about_one + given * (2 * (cap - 1) * excess.weight + given * excess.square)

        # A baseline multiplies any error in E[w] = 1, so it is held back by a ridge and by the rewards' range.
        centre = ratio(weighted_reward, weight, self.reward)
        ridge = _ridge(self.scale) + 16 * jnp.finfo(weight.dtype).eps
        baseline = centre + boldness * (square_reward - centre * square) / (about_one + ridge)
        low, high = (ratio(end - self.scale.mean_reward, self.unit) for end in (self.scale.low, self.scale.high))
        baseline = jnp.clip(baseline, low, high)
        return Priced(jnp.clip(weighted_reward + baseline * (1 - weight), low, high), baseline)

    def share_to_give_back(self, baseline: Array, evidence: ArrayLike) -> Array:
        """James and Stein's share, from the t statistic of the terms that the cap ignores."""
        excess = self.excess
        signal = self.scale.rows * (excess.weighted_reward - baseline * excess.weight) ** 2
        noise = self.square_excess_reward - 2 * baseline * excess.square_reward + baseline**2 * excess.square
        noise = jnp.maximum(noise, 0) * evidence
        return ratio(signal - noise, jnp.where(signal > noise + _TINY, signal, 0))

    def in_rewards(self, standardised: Priced) -> Priced:
        return Priced(*(self.scale.mean_reward + self.unit * value for value in standardised))


def split_at(log: Rounds, cap: Array) -> CapSplit:
    scale = log.scale
    unit = jnp.maximum(scale.high - scale.mean_reward, scale.mean_reward - scale.low)
    reward = (log.rewards - scale.mean_reward) * ratio(1.0, unit)
    largest_excess = jnp.maximum(scale.max_weight - cap, 0)
    kept, excess = jnp.minimum(log.weights, cap), jnp.maximum(log.weights - cap, 0) * ratio(1.0, largest_excess)

    def means(weights: Array) -> WeightMeans:
        return WeightMeans(*map(log.mean, (weights, weights * reward, weights**2, weights**2 * reward)))

    return CapSplit(
        scale,
        cap,
        unit,
        largest_excess,
        reward=log.mean(reward),
        kept=means(kept),
        kept_about_one=log.mean((kept - 1) ** 2),
        excess=means(excess),
        square_excess_reward=log.mean((excess * reward) ** 2),
    )


def _ridge(scale: Summary) -> Array:
    """n times the squared error in the mean weight that chance cannot explain: what a baseline's size costs."""
    chance = jnp.maximum(scale.mean_square_weight - scale.mean_weight**2, 0) / scale.rows
    unexplained = (scale.mean_weight - 1) ** 2 - _SIGNIFICANT**2 * chance  # NaN if float32 squares overflow.
    return scale.rows * jnp.where(unexplained > 0, jnp.minimum(unexplained, _LARGEST_FLAW**2), 0)


def auto(log: Rounds, tuning: Tuning) -> tuple[Array, dict[str, Array]]:
    capped = split_at(log, starting_cap(log.scale.rows))
    share = capped.share_to_give_back(capped.price(0.0).baseline, _EVIDENCE)
    return with_unseen(log, capped.in_rewards(capped.price(share)))


def uncapped(log: Rounds, tuning: Tuning) -> Array:
    """`auto` with all the excess given back: beta-IPS with a guarded baseline."""
    capped = split_at(log, starting_cap(log.scale.rows))
    return log.per_round(capped.in_rewards(capped.price(1.0)).value)


def with_unseen(log: Rounds, priced: Priced) -> tuple[Array, dict[str, Array]]:
    """The value, and a variance for each side of its interval that counts what the log may not have seen.

    That is one more round of large weight and extreme reward or, if larger, the weight missing from a mean
    of 1, mispriced by one standard deviation of the reward.
    """
    scale, centred = log.scale, log.rewards - log.scale.mean_reward
    first, second = log.mean(log.weights * centred), log.mean(log.weights * centred**2)
    offset = priced.baseline - scale.mean_reward
    variance = ratio(second - 2 * offset * first, scale.mean_weight, jnp.inf) + offset**2
    deviation = jnp.sqrt(jnp.maximum(variance, 0))
    large = jnp.minimum(starting_cap(scale.rows), scale.max_weight)
    large = jnp.maximum(large, ratio(scale.mean_square_weight, scale.mean_weight))

    def unseen(extreme: Array) -> Array:
        gap = jnp.abs(extreme - priced.baseline)
        missed = jnp.maximum(gap * large / scale.rows, (1 - scale.mean_weight) * jnp.minimum(gap, deviation))
        return ((missed * scale.mass / scale.round_mass) ** 2).sum()

    return log.per_round(priced.value), {"unseen": jnp.stack([unseen(scale.low), unseen(scale.high)])}


def union_interval(fit: Fit, scale: Summary, tuning: Tuning) -> Estimate:
    """The estimate's own interval, joined with that of `uncapped`, which guards against the cap's bias."""
    (low, high), (other_low, other_high) = (skewed_interval(fit, i, fit.notes["unseen"], tuning.z) for i in range(2))
    return Estimate(fit.values[0], jnp.minimum(low, other_low), jnp.maximum(high, other_high))


AUTO = Procedure(lambda _: [auto, uncapped], union_interval, several=True, skewness=True)
