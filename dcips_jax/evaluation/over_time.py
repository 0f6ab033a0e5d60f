"""A lift period by period, and whether it varies by more than chance."""

import math
from typing import NamedTuple

import numpy as np

from dcips_jax.decision.lift import Lift
from dcips_jax.evaluation.period_sums import Series, by_period
from dcips_jax.evaluation.streamed import StreamedBlocks
from dcips_jax.inference.student import exact_student_quantile

# Periods count as varying if chance would spread them as widely less often than this. A stricter test would miss
# variation that is large enough to cause false verdicts.
_CHANCE_OF_SPREAD = 0.25
_FEWEST_FREEDOM = 2  # As for the lift's own interval.


class Variation(NamedTuple):
    """The variance of the whole log's lift, if its periods are a sample of those to come."""

    variance: float
    freedom: float

    def reach(self, z: float) -> float:
        return exact_student_quantile(z, self.freedom) * math.sqrt(self.variance)


class Timeline(NamedTuple):
    periods: np.ndarray  # The numbers of those that have rows.
    lifts: Series
    variation: Variation | None  # None if chance explains the spread of the periods.


def timeline(blocks: StreamedBlocks, lift: Lift) -> Timeline | None:
    """None unless the log has rows in several periods."""
    if blocks.log.periods is None or len(blocks.log.periods.starts) < 2:
        return None
    periods, (lifts,) = by_period(blocks, [lift.statistic])
    if len(periods) < 2:
        return None

    return Timeline(
        periods=periods,
        lifts=lifts,
        variation=_variation(lifts, float(lift.variance)),
    )


def _variation(lifts: Series, variance_by_units: float) -> Variation | None:
    """The variance with periods as clusters, plus what users who return in several periods add to it."""
    from scipy import special

    freedom = max(1 / np.sum(lifts.shares**2) - 1, 1)
    others = np.maximum(1 - lifts.shares, np.finfo(float).eps)
    between = np.sum(lifts.influences**2 / others)
    by_chance = lifts.variances.sum()
    if between <= by_chance * special.chdtri(freedom, _CHANCE_OF_SPREAD) / freedom:
        return None

    variance = between + max(variance_by_units - by_chance, 0)
    return Variation(variance=float(variance), freedom=float(max(freedom, _FEWEST_FREEDOM)))
