"""The lift of one policy over another, from the same rounds.

The log's weights here are differences d: w - 1 against the logging policy, or w_a - w_b between two targets.
Their expectation is 0, so the terms d (r - b) have the lift as their mean for any baseline b, and a far smaller
spread than either policy's value has. The baseline of least variance is mean(d^2 r) / mean(d^2).

This module finds all that an interval needs of a log, and `lift_interval` makes one at any level.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from dcips_jax.estimators.capping import starting_cap
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.fitting import Blocks, fit_statistics
from dcips_jax.inference.intervals import Fit
from dcips_jax.inference.procedures import Detailed, Procedure, Rounds, Statistic

#: The revision of the lift's interval and of the verdict. Raise it when either changes, as for an estimator.
REVISION = 3
ROUNDING = 2e-3  # With no propensities to look at, weights this close are taken to differ by rounding alone.

_MANY_ROWS = 30  # If this many rows share the largest differences, no larger one is likely to be hidden.
_NOISE = 1e-9  # Relative, of float64 sums.

# The places of the statistics in the fit.
_PLAIN = 0
_IMBALANCE = 1


class Rewards(NamedTuple):
    """How far a reward may be from the baseline. With several positions, each is a mean over them, by d^2."""

    below: Array  # Down to the smallest reward.
    above: Array  # Up to the largest.
    deviation: Array  # The standard deviation among the rounds of large difference.
    usual: Array  # The least of the two distances to the extremes, and the standard deviation of all rewards.


class Lift(NamedTuple):
    """An estimate of the lift, and what its interval is made from."""

    value: Array
    variance: Array
    unlucky_variance: Array  # What the variance may lack, if the rounds of large difference had too few rewards.
    freedom: Array  # The degrees of freedom of the variance.
    lean: Array  # sum x^3 / sum x^2, over the units' influences x.
    imbalance: Array  # mean(d), whose expectation is 0.
    imbalance_error: Array  # Its standard error.
    may_hide_tail: Array  # Few rows share the largest differences.
    rewards: Rewards


def fit_lift(blocks: Blocks, effective_units: Array | float) -> Lift:
    """The lift of a log whose weights are differences.

    Args:
        blocks: The log.
        effective_units: Kish's count of the units, which is less than their number if their sizes differ.
    """
    statistics: list[Statistic] = [_plain, imbalance]
    report = Partial(_report, effective_units=effective_units)
    return fit_statistics(blocks, statistics, report)


class _Paired(NamedTuple):
    """Means at each position, shaped (positions, 1). Rewards are measured from their mean."""

    lift: Array
    baseline: Array
    deviation: Array  # Of the rewards about the baseline, with the weights that it was fitted with.
    variance: Array  # Of the rewards.


def _pair(log: Rounds, reward: Array) -> _Paired:
    """mean(d r) - b mean(d). The baseline b is fitted with capped differences, so that no single round sets it."""
    difference = log.weights
    emphasis = jnp.minimum(difference**2, starting_cap(log.summary.rows) ** 2)
    mean_emphasis = log.mean(emphasis)
    baseline = ratio(log.mean(emphasis * reward), mean_emphasis)
    square_deviation = ratio(log.mean(emphasis * reward**2), mean_emphasis) - baseline**2
    return _Paired(
        lift=log.mean(difference * reward) - baseline * log.mean(difference),
        baseline=baseline,
        deviation=jnp.sqrt(jnp.maximum(square_deviation, 0)),
        variance=log.mean(reward**2),
    )


def _plain(log: Rounds) -> Detailed:
    summary = log.summary
    paired = _pair(log, log.rewards - summary.mean_reward)
    below = paired.baseline + summary.mean_reward - summary.low
    above = summary.high - summary.mean_reward - paired.baseline
    usual = jnp.minimum(jnp.sqrt(paired.variance), jnp.minimum(below, above))

    # A large difference is mean(|d|^3) / mean(d^2). A round of extreme reward would move the mean reward by `step`.
    large_difference = ratio(log.mean(jnp.abs(log.weights) ** 3), summary.mean_square_weight)
    step = jnp.maximum(below, above) / summary.rows

    # The baseline is itself an estimate, so the true one may be two standard errors further from either extreme.
    leeway = 2 * paired.deviation / jnp.sqrt(summary.rows)
    importance = summary.mean_square_weight * summary.share

    def over_positions(values: Array) -> Array:
        return ratio((values * importance).sum(), importance.sum())

    details: dict[str, Array | float] = {
        "shuffled": _shuffled_variance(log, paired.variance),
        "one_usual_round": (summary.mean_square_weight * (step * summary.share) ** 2).sum(),
        "one_large_round": ((large_difference * step * summary.share) ** 2).sum(),
        "below": over_positions(below + leeway),
        "above": over_positions(above + leeway),
        "deviation": over_positions(paired.deviation),
        "usual": over_positions(usual),
    }
    return Detailed(log.per_round(paired.lift), details)


def _shuffled_variance(log: Rounds, reward_variance: Array) -> Array:
    """The lift's variance if any reward could have fallen on any row."""
    summary = log.summary
    return (summary.mean_square_weight * reward_variance / summary.rows * summary.share**2).sum()


def imbalance(log: Rounds) -> Array:
    """mean(d). It is multiplied by a reward's size, since `fit` scales influences by that."""
    return log.mean_term(log.weights) * log.summary.reward_size


def _report(fit: Fit, effective_units: Array) -> Lift:
    summary = fit.summary
    details = fit.details
    rows_at_largest = ratio((summary.rows * summary.mean_square_weight).sum(), summary.max_weight.max() ** 2)
    variance = fit.errors[_PLAIN] ** 2

    return Lift(
        value=fit.values[_PLAIN],
        variance=variance,
        unlucky_variance=_unlucky_variance(fit, variance, unexplained=1.0),
        freedom=_freedom(fit, effective_units),
        lean=_lean(fit, _PLAIN),
        imbalance=fit.values[_IMBALANCE] / summary.reward_size,
        imbalance_error=fit.errors[_IMBALANCE] / summary.reward_size,
        may_hide_tail=rows_at_largest < _MANY_ROWS,
        rewards=Rewards._make(details[name] for name in Rewards._fields),
    )


def _unlucky_variance(fit: Fit, variance: Array, unexplained: Array | float) -> Array:
    """The rounds of large difference may by chance have had no reward.

    So the variance is topped up to that of shuffled rewards, among which is one more extreme one. That counts for no
    more than one round of large difference and extreme reward. `unexplained` is the share of the rewards' variance
    that is left in the terms.
    """
    top_up = unexplained * (fit.details["shuffled"] + fit.details["one_usual_round"]) - variance
    return jnp.minimum(jnp.maximum(top_up, 0), unexplained * fit.details["one_large_round"])


def _freedom(fit: Fit, effective_units: Array) -> Array:
    """One less than the number of units that carry the comparison, and at least 2.

    That number is (sum y^2)^2 / sum y^4, over the units' influences y on mean(d). In an A/B test it runs from all the
    units, for an even split, down to those of the smaller arm. It is no more than `effective_units`.
    """
    assert fit.spread.fourth is not None
    second = jnp.asarray(fit.spread.second[_IMBALANCE, _IMBALANCE])
    carrying = ratio(second**2, jnp.asarray(fit.spread.fourth[_IMBALANCE]))

    # If every unit has the same d, those influences are rounding noise, and all the units count.
    varies = fit.errors[_IMBALANCE] > _NOISE * jnp.abs(fit.values[_IMBALANCE])
    units = jnp.minimum(jnp.where(varies, carrying, jnp.inf), effective_units)
    return jnp.maximum(units - 1, 2)


def _lean(fit: Fit, index: int) -> Array:
    assert fit.spread.third is not None
    return fit.influence_size * ratio(fit.spread.third[index], jnp.asarray(fit.spread.second[index, index]))


def _textbook(log: Rounds) -> Array:
    return log.mean_term(log.weights * (log.rewards - log.summary.mean_reward))


#: The textbook paired interval, as a yardstick for the width.
TEXTBOOK = Procedure.of(_textbook)
