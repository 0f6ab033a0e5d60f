"""The one verdict, which `evaluate` gives in NumPy and `compare` under `vmap`."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.decision.overlap import Overlap
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.overview import Overview

# A log with fewer rounds, or fewer effective units, is thin and gets no verdict.
MIN_ROUNDS = 30
MIN_UNITS = 10


class Verdict(enum.IntEnum):
    """How a target compares with another policy. Run folders store counts by these numbers, so keep them."""

    UNDECIDED = 0
    BETTER = 1
    WORSE = 2

    @property
    def word(self) -> str:
        return self.name.lower()


class Reason(enum.StrEnum):
    """Why a verdict is undecided. All but the last hold whatever the interval says."""

    CONTRADICTED = "the log contradicts its propensities"
    SUMMARISED = "the rewards look like totals or averages"
    EQUAL = "the two policies are equal, up to rounding"
    THIN = "it is thin"
    POOR_OVERLAP = "overlap is poor"
    MEAN_WEIGHT = "the mean weight is far from 1"
    SAME_REWARD = "every reward is the same"
    LATEST_PERIOD = "the latest period does not show this lift"
    INCLUDES_ZERO = "the deciding interval includes 0"


class Checks(NamedTuple):
    """What a log's rows show, and its sums cannot."""

    policies_differ: Array | bool  # On some row, by more than rounding.
    is_contradicted: Array | bool  # The logged actions contradict their propensities.
    effective_units: Array | float  # Kish's count, (sum n)^2 / sum n^2 over the units' sizes n.
    has_full_support: Array | bool = False  # See `support`. The verdict does not read it, but the interval does.
    has_unbalanced_period: Array | bool = False  # The mean weight is far from 1 in some period.
    latest_disagrees: Array | bool = False  # The latest period stands apart, and its lift is gone or reversed.
    is_summarised: Array | bool = False  # Each reward looks like the total or the average of its row's rounds.


class Decision(NamedTuple):
    verdict: Array  # A `Verdict`.
    applies: Array  # For each `Reason` in order, whether it applies. The verdict is undecided if any does.
    low: Array  # The deciding interval.
    high: Array

    @property
    def reasons(self) -> list[Reason]:
        return [reason for reason, applies in zip(Reason, self.applies, strict=True) if applies]


def decide(
    lift: Estimate, overview: Overview, overlaps: Sequence[Overlap], checks: Checks, lower_is_better: bool = False
) -> Decision:
    """Better if the lift's interval is above 0 and worse if it is below, unless some `Reason` applies.

    The interval must already allow for any other comparisons that share the risk. `overlaps` has an entry for each
    of the two policies that is a target. `lower_is_better` swaps better and worse.
    """
    xp = numerics.namespace(lift, overview, overlaps, checks)
    low, high = allow_for_rounding(lift, checks)
    is_better = xp.greater(low, 0)
    is_worse = xp.less(high, 0)
    if lower_is_better:
        is_better, is_worse = is_worse, is_better

    found = {
        Reason.EQUAL: xp.logical_not(checks.policies_differ),
        Reason.CONTRADICTED: checks.is_contradicted,
        Reason.SUMMARISED: checks.is_summarised,
        Reason.THIN: (overview.rounds < MIN_ROUNDS) | (checks.effective_units < MIN_UNITS),
        Reason.POOR_OVERLAP: xp.array([overlap.is_poor for overlap in overlaps]).any(),
        Reason.MEAN_WEIGHT: xp.array([overlap.is_far_from_one for overlap in overlaps]).any()
        | checks.has_unbalanced_period,
        Reason.SAME_REWARD: (overview.low == overview.high).all(),
        Reason.LATEST_PERIOD: checks.latest_disagrees,
        Reason.INCLUDES_ZERO: ~(is_better | is_worse),  # An interval of NaN excludes nothing.
    }
    applies = xp.array([found[reason] for reason in Reason])

    direction = xp.where(is_better, Verdict.BETTER.value, Verdict.WORSE.value)
    verdict = xp.where(applies.any(), Verdict.UNDECIDED.value, direction)
    return Decision(verdict=verdict, applies=applies, low=low, high=high)


def allow_for_rounding(lift: Estimate, checks: Checks) -> tuple[Array, Array]:
    """The lift's interval, stretched to hold 0 if the policies differ by rounding alone."""
    xp = numerics.namespace(lift, checks)
    low = xp.where(checks.policies_differ, lift.low, xp.minimum(lift.low, 0))
    high = xp.where(checks.policies_differ, lift.high, xp.maximum(lift.high, 0))
    return low, high
