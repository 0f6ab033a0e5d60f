"""The recommended estimate, `auto`, and its interval. `capping` has its steps."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.estimators.arrays import as_log
from dcips_jax.estimators.capping import CapSplit, Imputed, split_at, starting_cap
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.fitting import value_of
from dcips_jax.inference.intervals import Estimate, Fit, skewed_interval
from dcips_jax.inference.procedures import Detailed, Procedure, Rounds, Statistic

_EVIDENCE = 1.75  # The squared t statistic beyond which the tail starts to be given back.


def auto_estimate(rewards: ArrayLike, weights: ArrayLike) -> Array:
    """A dependable estimate from one log. It relies on E[w] = 1, and tolerates small errors in that.

    Weights are capped at n ** (1 / 4), and the weight that is then missing from a mean of 1 is imputed at a
    fitted baseline reward. If the capped rows' rewards contradict that baseline, a James-Stein share of
    their excess weight is given back. Scaling or shifting the rewards scales or shifts the result.

    Args:
        rewards: One log's rewards, shaped (rounds,).
        weights: The target's propensity of each logged action over the logging policy's, shaped (rounds,).

    Returns:
        The estimate, a scalar.

    Example:
        >>> round(float(auto_estimate([1, 0, 1, 1, 0, 1], [3.0, 0.5, 0.2, 1.5, 0.3, 0.5])), 3)
        0.867
    """
    return value_of(DenseBlocks.of_bandit(*as_log(rewards, weights)), auto)


def auto(log: Rounds) -> Detailed:
    cap = starting_cap(log.overview.rows)
    return capped_and_imputed(log, cap=cap, boldness=1.0, evidence=_EVIDENCE, normalises=True)


def procedure() -> Procedure:
    return with_guarded_interval(auto)


def capped_and_imputed(
    log: Rounds, *, cap: Array, boldness: Array | float, evidence: Array | float, normalises: bool
) -> Detailed:
    """Estimate with capped weights, test their baseline on the excess, and estimate again with a share given back."""
    split = split_at(log, cap)
    capped = split.impute(0.0, boldness, normalises=normalises)
    share = split.share_to_give_back(capped.baseline, evidence)
    imputed = split.in_rewards(split.impute(share, boldness, normalises=normalises))
    return Detailed(_over_positions(log, split, imputed), {"unseen": _unseen_variances(log, imputed)})


def _over_positions(log: Rounds, split: CapSplit, imputed: Imputed) -> Array:
    """The sum of the positions' estimates, with thin positions moved towards an estimate that has no bias.

    A cap and a baseline that are fitted to a few rows leave a small bias, and over many positions it adds up faster
    than the noise does. So a position with n rows, of k > n positions, keeps only the share n / k of its own estimate.
    The rest is IPS, with one baseline for all the thin positions: their mean reward.
    """
    overview = log.overview
    thinness = jnp.maximum(1 - overview.rows / overview.positions, 0)
    mean_reward = overview.mean_reward + split.reward_scale * split.reward
    shared_baseline = ratio(log.per_round(thinness * mean_reward), log.per_round(thinness))

    unbiased = split.uncapped_at(shared_baseline)
    return log.per_round(imputed.value + jnp.where(thinness > 0, thinness * (unbiased - imputed.value), 0))


def with_guarded_interval(statistic: Statistic) -> Procedure:
    """A statistic from `capped_and_imputed`, with an interval that guards against the bias of its cap."""
    return Procedure.of(statistic, _uncapped, report=_union_interval, needs_skewness=True)


def _uncapped(log: Rounds) -> Array:
    """The estimate with all the excess given back: beta-IPS with a guarded baseline."""
    split = split_at(log, starting_cap(log.overview.rows))
    return _over_positions(log, split, split.in_rewards(split.impute(1.0, normalises=False)))


def _unseen_variances(log: Rounds, imputed: Imputed) -> Array:
    """A variance for below and one for above, shaped (2,), that count what the log may not have seen.

    That is one more round of large weight and extreme reward or, if larger, the weight missing from a mean
    of 1, imputed at a reward that is off by one standard deviation.
    """
    overview = log.overview

    # The root mean square of (reward - baseline) under the target policy, expanded so that no mean is inside another.
    centred = log.rewards - overview.mean_reward
    first_moment = log.mean(log.weights * centred)
    second_moment = log.mean(log.weights * centred**2)
    offset = imputed.baseline - overview.mean_reward
    variance = ratio(second_moment - 2 * offset * first_moment, overview.mean_weight, jnp.inf) + offset**2
    deviation = jnp.sqrt(jnp.maximum(variance, 0))

    largest_kept = jnp.minimum(starting_cap(overview.rows), overview.max_weight)
    typical_for_target = ratio(overview.mean_square_weight, overview.mean_weight)
    large_weight = jnp.maximum(largest_kept, typical_for_target)

    def unseen(extreme_reward: Array) -> Array:
        gap = jnp.abs(extreme_reward - imputed.baseline)
        one_more_round = gap * large_weight / overview.rows
        missing_weight = (1 - overview.mean_weight) * jnp.minimum(gap, deviation)
        missed = jnp.maximum(one_more_round, missing_weight)
        return ((missed * overview.share) ** 2).sum()

    return jnp.stack([unseen(overview.low), unseen(overview.high)])


def _union_interval(fit: Fit) -> Estimate:
    """The estimate's own interval, joined with that of `_uncapped`."""
    own_low, own_high = skewed_interval(fit, 0, fit.details["unseen"])
    uncapped_low, uncapped_high = skewed_interval(fit, 1, fit.details["unseen"])
    return Estimate(
        value=fit.values[0],
        low=jnp.minimum(own_low, uncapped_low),
        high=jnp.maximum(own_high, uncapped_high),
    )
