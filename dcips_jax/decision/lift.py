"""The lift of one policy over another, from the same rounds, and its interval.

The log's weights here are differences d: w - 1 against the logging policy, or w_a - w_b between two targets.
Their expectation is 0, so the terms d (r - b) have the lift as their mean for any baseline b, and a far smaller
spread than either policy's value has. The baseline of least variance is mean(d^2 r) / mean(d^2).

The interval is `skewed_interval`, widened for rounds and for actions that the log may not have seen.
"""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from dcips_jax.estimators.capping import SIGNIFICANT, starting_cap
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.intervals import Estimate, Fit, skewed_interval
from dcips_jax.inference.procedures import Detailed, Procedure, Rounds

#: Of the lift's interval and the verdict together. Raise it when either changes, as for an estimator.
REVISION = 2
ROUNDING = 2e-3  # With no propensities to look at, weights this close are taken to differ by rounding alone.


def procedure(between_targets: bool) -> Procedure:
    """Against the logging policy, only a deficit of weight hints at unseen actions. Between targets, either sign."""
    return Procedure.of(
        Partial(_lift, between_targets=between_targets),
        _imbalance,
        report=Partial(_interval, between_targets=between_targets),
        needs_skewness=True,
    )


def _lift(log: Rounds, between_targets: Array) -> Detailed:
    """The lift, with variances for what the log may not have seen. Arrays by position are shaped (positions, 1)."""
    summary = log.summary
    difference = log.weights
    reward = log.rewards - summary.mean_reward

    # The baseline is fitted with capped differences, so that no single round sets it.
    cap = starting_cap(summary.rows)
    emphasis = jnp.minimum(difference**2, cap**2)
    mean_emphasis = log.mean(emphasis)
    baseline = ratio(log.mean(emphasis * reward), mean_emphasis)
    value = log.per_round(log.mean(difference * reward) - baseline * log.mean(difference))

    # How far a reward may be from the baseline: typically, and at most below and above.
    reward_variance = ratio(log.mean(emphasis * reward**2), mean_emphasis) - baseline**2
    deviation = jnp.sqrt(jnp.maximum(reward_variance, 0))
    below = baseline + summary.mean_reward - summary.low
    above = summary.high - summary.mean_reward - baseline

    # One more round, of extreme reward, adds this times its squared difference to the variance.
    extreme_round = (jnp.maximum(below, above) / summary.rows) ** 2
    typical_difference = ratio(summary.mean_square_weight, log.mean(jnp.abs(difference)))
    large_difference = jnp.maximum(typical_difference, jnp.minimum(cap, summary.max_weight))

    # The variance if any reward could have fallen on any row.
    shuffled = summary.mean_square_weight * log.mean(reward**2) / summary.rows

    # Weight that the log lacks. It counts for less where the two policies are nearly equal.
    is_lacking = (summary.mean_weight < 0) | between_targets
    missing = jnp.where(is_lacking, jnp.abs(summary.mean_weight), 0) * jnp.minimum(summary.mean_square_weight, 1)

    def over_positions(variances: Array) -> Array:
        return (variances * summary.share**2).sum()

    def mispriced(gap: Array) -> Array:
        return over_positions((missing * jnp.minimum(gap, deviation)) ** 2)

    details: dict[str, Array | float] = {
        "usual_round": over_positions(extreme_round * summary.mean_square_weight),
        "large_round": over_positions(extreme_round * large_difference**2),
        "shuffled": over_positions(shuffled),
        "missing": jnp.stack([mispriced(below), mispriced(above)]),
        "gaps": jnp.stack([below.max(), above.max()]),
        "deviation": deviation.max(),
    }
    return Detailed(value, details)


def _imbalance(log: Rounds) -> Array:
    """The mean difference, which is 0 but for chance. It is scaled by the largest reward, to be of a lift's size."""
    return log.mean_term(log.weights) * log.summary.largest_reward


def _interval(fit: Fit, between_targets: Array) -> Estimate:
    """`gaps` and each variance of what is unseen are shaped (2,): for below, and for above."""
    details = fit.details
    gaps = details["gaps"]
    imbalance = ratio(fit.values[1], fit.summary.largest_reward)
    imbalance_error = ratio(fit.errors[1], fit.summary.largest_reward)

    # The rounds of large difference may by chance have had no reward, or the log may lack some of their weight.
    unlucky = jnp.maximum(details["shuffled"] - fit.errors[0] ** 2, 0) + details["usual_round"]
    unlucky = jnp.minimum(unlucky, details["large_round"])
    unseen = jnp.maximum(unlucky, details["missing"])
    low, high = skewed_interval(fit, 0, unseen)

    # A hint that the target plays actions which the log lacks: they may be mispriced by a standard deviation.
    is_lacking = (imbalance < 0) | between_targets
    square_hint = jnp.where(is_lacking, jnp.maximum(imbalance**2 - imbalance_error**2 / 2, 0), 0)
    hinted = square_hint * jnp.minimum(gaps, details["deviation"]) ** 2
    hinted_low, hinted_high = skewed_interval(fit, 0, jnp.maximum(unseen, hinted))

    # Proof of it: their reward may be anywhere in the range seen.
    is_proven = jnp.abs(imbalance) > SIGNIFICANT * imbalance_error
    unexplained = jnp.where(is_proven, jnp.abs(imbalance), 0)
    below, above = unexplained * jnp.where(imbalance < 0, gaps, gaps[::-1])

    return Estimate(
        value=fit.values[0],
        low=jnp.minimum(hinted_low, low - below),
        high=jnp.maximum(hinted_high, high + above),
    )


def _plain(log: Rounds) -> Array:
    return log.mean_term(log.weights * (log.rewards - log.summary.mean_reward))


#: The textbook paired interval, as a yardstick for the width.
PLAIN = Procedure.of(_plain)
