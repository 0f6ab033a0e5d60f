"""The lift of one policy over another, from the same rounds, and the verdict on it.

The log's weights here are differences: w - 1 against the logging policy, or w_a - w_b between two targets.
Their expectation is 0, so the terms `difference * (reward - baseline)` have the lift as their mean for any
baseline, and a far smaller spread than either policy's value has.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dcips_jax.estimators.auto import starting_cap
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.fitting import Procedure, Rounds
from dcips_jax.inference.intervals import Estimate, Fit, skewed_interval
from dcips_jax.inference.tuning import Tuning

VERDICTS = ("undecided", "better", "worse")
MIN_ROUNDS = 30  # A verdict needs this many rounds, and
MIN_UNITS = 10  # this many clusters.
ROUNDING = 2e-3  # With no propensities to look at, weights this close are taken to differ by rounding alone.
_SIGNIFICANT = 3.0


def _lift(log: Rounds, tuning: Tuning) -> tuple[Array, dict[str, Array]]:
    scale, difference = log.scale, log.weights
    reward, cap = log.rewards - scale.mean_reward, starting_cap(scale.rows)

    # The baseline of least variance, fitted with capped differences so that no single round sets it.
    emphasis = jnp.minimum(difference**2, cap**2)
    mean_emphasis, emphasised = log.mean(emphasis), log.mean(emphasis * reward)
    baseline = ratio(emphasised, mean_emphasis)
    value = log.per_round(log.mean(difference * reward) - baseline * log.mean(difference))

    def variance(by_position: Array) -> Array:
        return (by_position * (scale.mass / scale.round_mass) ** 2).sum()

    deviation = jnp.sqrt(jnp.maximum(ratio(log.mean(emphasis * reward**2), mean_emphasis) - baseline**2, 0))
    gaps = jnp.stack([baseline + scale.mean_reward - scale.low, scale.high - scale.mean_reward - baseline])
    large = ratio(scale.mean_square_weight, log.mean(jnp.abs(difference)))
    large = jnp.maximum(large, jnp.minimum(cap, scale.max_weight))
    missing = jnp.where((scale.mean_weight < 0) | tuning.between_targets, jnp.abs(scale.mean_weight), 0)
    missing *= jnp.minimum(scale.mean_square_weight, 1)

    # Variances for what the log may not have seen.
    extreme = (gaps.max(0) / scale.rows) ** 2
    return value, {
        "usual_round": variance(extreme * scale.mean_square_weight),  # One more, of extreme reward.
        "large_round": variance(extreme * large**2),  # The same, with a large difference too.
        "shuffled": variance(scale.mean_square_weight * log.mean(reward**2) / scale.rows),  # Any reward on any row.
        "missing": jnp.stack([variance((missing * jnp.minimum(gap, deviation)) ** 2) for gap in gaps]),
        "gaps": gaps.max((1, 2)),
        "deviation": deviation.max(),
    }


def _imbalance(log: Rounds, tuning: Tuning) -> Array:
    """The mean difference, which is 0 but for chance. It is in units of the largest reward, like a lift."""
    return log.mean_term(log.weights) * log.scale.largest_reward


def _interval(fit: Fit, scale: Summary, tuning: Tuning) -> Estimate:
    imbalance, chance = (ratio(moment[1], scale.largest_reward) for moment in (fit.values, fit.errors))
    notes, gaps = fit.notes, fit.notes["gaps"]

    # The rounds of large difference may by chance have had no reward, or the log may lack some of their weight.
    unlucky = jnp.maximum(notes["shuffled"] - fit.errors[0] ** 2, 0) + notes["usual_round"]
    unseen = jnp.maximum(jnp.minimum(unlucky, notes["large_round"]), notes["missing"])

    # A hint that the target plays actions which the log lacks: they may be mispriced by a standard deviation.
    hinted = jnp.where((imbalance < 0) | tuning.between_targets, jnp.maximum(imbalance**2 - chance**2 / 2, 0), 0)
    hinted = jnp.maximum(unseen, hinted * jnp.minimum(gaps, notes["deviation"]) ** 2)
    low, high = skewed_interval(fit, 0, hinted, tuning.z)

    # Proof of it: their reward may be anywhere in the range seen.
    unexplained = jnp.where(jnp.abs(imbalance) > _SIGNIFICANT * chance, jnp.abs(imbalance), 0)
    below, above = unexplained * jnp.where(imbalance < 0, gaps, gaps[::-1])
    value = fit.values[0]
    plain_low, plain_high = skewed_interval(fit, 0, unseen, tuning.z)
    return Estimate(value, jnp.minimum(low, plain_low - below), jnp.maximum(high, plain_high + above))


def _plain(log: Rounds, tuning: Tuning) -> Array:
    return log.mean_term(log.weights * (log.rewards - log.scale.mean_reward))


def allow_for_rounding(lift: Estimate, differs: Any) -> tuple[Any, Any]:
    """The interval, stretched to hold 0 unless the policies `differ` by more than rounding."""
    return lift.low - (lift.low > 0) * ~differs * lift.low, lift.high - (lift.high < 0) * ~differs * lift.high


def verdict(low: Any, high: Any, doubtful: Any) -> Any:
    """An index into `VERDICTS`, in NumPy or JAX."""
    return ~doubtful * ((low > 0) * 1 + (high < 0) * 2)


def is_thin(scale: Summary) -> Any:
    return (scale.rounds < MIN_ROUNDS) | (scale.units < MIN_UNITS)


LIFT = Procedure(lambda _: [_lift, _imbalance], _interval, several=True, skewness=True)
PLAIN = Procedure(_plain)  # The textbook paired interval, as a yardstick for the width.
