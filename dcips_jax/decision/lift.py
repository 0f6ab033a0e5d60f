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

#: The revision of the lift's interval and of the verdict. Raise it when either changes, as for an estimator.
REVISION = 2
ROUNDING = 2e-3  # With no propensities to look at, weights this close are taken to differ by rounding alone.


def procedure(between_targets: bool) -> Procedure:
    """The lift and its interval, for a log whose weights are differences.

    A mean difference below 0 hints that the target plays actions which the log lacks. If the other policy is a target
    too, a mean above 0 hints the same of that one.
    """
    return Procedure.of(
        Partial(_lift, between_targets=between_targets),
        _imbalance,
        report=Partial(_interval, between_targets=between_targets),
        needs_skewness=True,
    )


def _lift(log: Rounds, between_targets: Array) -> Detailed:
    """mean(d r) - b mean(d), with the details from which `_interval` allows for what the log may not have seen.

    Steps are shaped (positions, 1). Of the details, `missing` and `gaps` are shaped (2,), for below and for above,
    and the others are scalars.
    """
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

    # One more round, of extreme reward and difference d, would add extreme_round * d^2 to the variance.
    extreme_round = (jnp.maximum(below, above) / summary.rows) ** 2

    # A large d is mean(d^2) / mean(|d|), or else the largest that the cap keeps.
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
        """The squared error if the missing weight's reward is one deviation from the baseline, but at most `gap`."""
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
    """The imbalance, mean(d), whose expectation is 0. It is multiplied by the largest reward, to have a lift's size."""
    return log.mean_term(log.weights) * log.summary.largest_reward


def _interval(fit: Fit, between_targets: Array) -> Estimate:
    """The union of two intervals: one widened by a hint of unseen actions, and one by proof of them.

    The fit's statistics are `_lift` and `_imbalance`. `gaps`, `unseen` and `hinted` are shaped (2,), for below and
    for above.
    """
    details = fit.details
    gaps = details["gaps"]
    imbalance = ratio(fit.values[1], fit.summary.largest_reward)
    imbalance_error = ratio(fit.errors[1], fit.summary.largest_reward)

    # The rounds of large difference may happen to have had no reward. So the variance is topped up to that of
    # shuffled rewards, and one usual round is added, but all this counts for no more than one large round.
    top_up = jnp.maximum(details["shuffled"] - fit.errors[0] ** 2, 0)
    unlucky = jnp.minimum(top_up + details["usual_round"], details["large_round"])

    # Or the log may lack some of their weight.
    unseen = jnp.maximum(unlucky, details["missing"])
    low, high = skewed_interval(fit, 0, unseen)

    # A hint that the target plays actions which the log lacks: they may be mispriced by a standard deviation.
    is_lacking = (imbalance < 0) | between_targets
    square_hint = jnp.where(is_lacking, jnp.maximum(imbalance**2 - imbalance_error**2 / 2, 0), 0)
    hinted = square_hint * jnp.minimum(gaps, details["deviation"]) ** 2
    hinted_low, hinted_high = skewed_interval(fit, 0, jnp.maximum(unseen, hinted))

    # A significant imbalance is proof of such actions: their reward may be anywhere in the range seen. A positive
    # one is weight that the other policy lacks, whose rewards move the lift the opposite way.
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
