"""Each target against the logging policy and against the others, in the whole log and in each segment."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

from dcips_jax.backend import pool
from dcips_jax.decision.lift_interval import Weights, judge_weights, lift_interval
from dcips_jax.decision.overlap import SMALLEST_GAP, Overlap, judge_overlap
from dcips_jax.decision.verdict import Checks, Reason, Verdict, allow_for_rounding, decide
from dcips_jax.evaluation.clusters import effective_clusters
from dcips_jax.evaluation.comparison import Comparison, LatestComparison
from dcips_jax.evaluation.pairs import FittedPair, fit_pair
from dcips_jax.evaluation.risk import Risk
from dcips_jax.evaluation.rows import LOGGING, View
from dcips_jax.evaluation.streamed import StreamedBlocks
from dcips_jax.evaluation.values import logging_value, relative_lift, seen_range
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.overview import Overview
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.schema.roles import Derived, Role

_FOR_POWER = NormalDist().inv_cdf(0.8)  # A lift this many standard errors past the threshold is found 4 times in 5.
_NOISE = 1e-12  # A lift below this share of its interval's width is rounding noise.
_LARGEST_SHORTFALL = 1e100  # The square of a much larger one would overflow.


class _Policy(NamedTuple):
    """What a comparison needs to know of each of its two policies."""

    value: float
    weights: Weights
    overlap: Overlap | None = None  # The logging policy has none.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparer:
    """Makes every comparison of a log. Its fields are what was found in the whole log, which they all need."""

    log: CheckedLog
    risk: Risk
    costs: Sequence[str]  # The metrics of which less is better.
    overviews: Sequence[Overview]  # By metric.
    overlaps: Sequence[Overlap]  # By target.
    design_effects: Sequence[float]  # By target.
    is_contradicted: bool

    def compare_all(self) -> Iterator[Comparison]:
        names = self.log.segments
        segments = sorted(range(len(names)), key=lambda segment: _natural_order(names[segment]))
        for metric in range(len(self.log.metrics)):
            yield from self._compare_in(metric, segment=None)
            for comparisons in pool.map_on_threads(functools.partial(self._compare_in, metric), segments):
                yield from comparisons

    def _compare_in(self, metric: int, segment: int | None) -> list[Comparison]:
        """Every pair of policies in one segment, or in the whole log."""
        targets = range(len(self.log.targets))
        if segment is None:
            log = self.log
            overlaps = self.overlaps
        else:
            log = dataclasses.replace(self.log, spool=self.log.spool.of_segment(segment))
            overlaps = [self._overlap_in(log, metric, target) for target in targets]
        fit = functools.partial(fit_pair, log, whole=self.overviews[metric], clusters=effective_clusters(log))

        comparisons = []
        policies = []
        for target in targets:
            pair = fit(View(metric=metric, target=target, versus=LOGGING))
            policy, logging = _policies(pair, overlaps[target], log.has_full_support[target])
            comparison = self._compare(pair, segment, policy, logging)
            if segment is None:
                comparison = comparison._replace(latest=self._compare_latest(pair))
            comparisons.append(comparison)
            policies.append(policy)

        for versus, target in itertools.combinations(targets, 2):
            pair = fit(View(metric=metric, target=target, versus=versus))
            comparisons.append(self._compare(pair, segment, policies[target], policies[versus]))
        return comparisons

    def _compare_latest(self, longer: FittedPair) -> LatestComparison | None:
        """The same pair of policies in the rows after the last break. Those may have a break of their own."""
        if longer.timeline is None or longer.timeline.last_break is None:
            return None
        last_break = longer.timeline.last_break
        view = longer.view
        periods = self.log.periods
        assert periods is not None
        log = dataclasses.replace(self.log, spool=self.log.spool.where(Derived.PERIOD, last_break.first))
        pair = fit_pair(log, view, self.overviews[view.metric], effective_clusters(log))
        overlap = self._overlap_in(log, view.metric, view.target)
        policy, logging = _policies(pair, overlap, log.has_full_support[view.target])

        # The target may have taken over by now. These rows' propensities are not kept, so their weights must tell.
        may_differ = bool(pair.overview.max_weight.max() > SMALLEST_GAP)
        comparison = self._compare(pair, None, policy, logging, may_differ)
        return LatestComparison(
            since=periods.name(last_break.first),
            span=periods.span(last_break.first, len(periods.starts) - 1),
            has_new_policy=last_break.has_new_policy,
            comparison=comparison._replace(latest=self._compare_latest(pair)),
        )

    def _overlap_in(self, log: CheckedLog, metric: int, target: int) -> Overlap:
        overview = StreamedBlocks(log, View(metric=metric, target=target)).overview
        return judge_overlap(overview, self.design_effects[target])

    def _compare(
        self, pair: FittedPair, segment: int | None, target: _Policy, versus: _Policy, may_differ: bool = True
    ) -> Comparison:
        log = self.log
        view = pair.view
        assert view.versus is not None

        # The interval that is reported stands alone. The one that decides has its share of the risk.
        reported = _interval(pair, target, versus, self.risk.z)
        deciding_z = self.risk.deciding_z(is_segment=segment is not None)
        deciding = reported if deciding_z == self.risk.z else _interval(pair, target, versus, deciding_z)

        timeline = pair.timeline
        last_break = timeline.last_break if timeline else None
        checks = Checks(
            policies_differ=may_differ and self._policies_differ(view.versus, view.target, segment),
            is_contradicted=self.is_contradicted,
            effective_units=pair.effective_units,
            has_unbalanced_period=timeline is not None and timeline.unbalanced is not None,
            latest_disagrees=last_break is not None and last_break.undoes_lift,
            is_summarised=log.metrics[view.metric] in log.summarised_metrics,
        )
        overlaps = [policy.overlap for policy in (target, versus) if policy.overlap is not None]
        lower_is_better = log.metrics[view.metric] in self.costs
        decision = decide(deciding, pair.overview, overlaps, checks, lower_is_better)

        low, high = map(float, allow_for_rounding(reported, checks))
        value = float(reported.value)
        if value == 0 or abs(value) <= _NOISE * (high - low):
            value = 0.0  # Never -0.0, which would be printed with its sign.

        obstacles = [str(reason) for reason in decision.reasons if reason is not Reason.INCLUDES_ZERO]
        detectable_lift = math.nan
        rows_to_settle = math.nan
        if not obstacles:
            standard_error = (high - low) / (2 * self.risk.z)
            detectable_lift = float(decision.high - decision.low) / 2 + _FOR_POWER * standard_error
            if value:
                # The detectable lift falls with the square root of the number of rows.
                shortfall = min(detectable_lift / abs(value), _LARGEST_SHORTFALL)
                rows_to_settle = self._rows(pair.overview, segment) * shortfall**2

        return Comparison(
            metric=log.metrics[view.metric],
            segment=None if segment is None else log.segments[segment],
            target=log.targets[view.target],
            versus="logging" if view.versus == LOGGING else log.targets[view.versus],
            lift=value,
            ci_low=low,
            ci_high=high,
            relative_lift=relative_lift(value, versus.value, pair.overview),
            verdict=Verdict(int(decision.verdict)).word,
            reason=obstacles[0] if obstacles else None,
            detectable_lift=detectable_lift,
            rows_to_settle=rows_to_settle,
            deciding_low=float(decision.low),
            deciding_high=float(decision.high),
            reasons=decision.reasons,
            versus_value=versus.value,
            lower_is_better=lower_is_better,
            is_leaky=bool(pair.lift.is_leaky),
            narrowing=None if pair.lift.coefficients is None else float(pair.lift.narrowing),
            imbalance=float(pair.lift.imbalance),
            imbalance_error=float(pair.lift.imbalance_error),
            round_mass=float(pair.overview.round_mass),
            timeline=timeline,
        )

    def _policies_differ(self, versus: int, target: int, segment: int | None) -> bool:
        # `differences` numbers the logging policy 0, and the targets from 1.
        by_segment = self.log.differences.found[versus - LOGGING, target - LOGGING]
        return bool(by_segment.any() if segment is None else by_segment[segment])

    def _rows(self, overview: Overview, segment: int | None) -> float:
        """How many rows the comparison rests on. A row with a count is that many."""
        if segment is None and not self.log.spool.has(Role.COUNT):
            return self.log.rows
        return float(overview.share.sum() * overview.rounds)


def _policies(pair: FittedPair, overlap: Overlap, has_full_support: bool) -> tuple[_Policy, _Policy]:
    """A target and the logging policy, from the lift of the one over the other."""
    logging = _Policy(value=logging_value(pair.overview), weights=Weights())
    target = _Policy(
        value=logging.value + _possible_lift(pair, logging),
        weights=judge_weights(pair.lift, has_full_support),
        overlap=overlap,
    )
    return target, logging


def _possible_lift(pair: FittedPair, versus: _Policy) -> float:
    """The lift, cut short if it would take the target's value beyond the rewards that the log has."""
    possible = seen_range(pair.overview)
    return min(max(float(pair.lift.value), possible.low - versus.value), possible.high - versus.value)


def _interval(pair: FittedPair, target: _Policy, versus: _Policy, z: float) -> Estimate:
    by_periods = pair.timeline.variation.margin(z) if pair.timeline and pair.timeline.variation else 0.0
    found = lift_interval(pair.lift, z, target.weights, versus.weights, by_periods)

    # NaN, which is the interval of one unit, comes first so that it stays.
    value = _possible_lift(pair, versus)
    return Estimate(value=value, low=min(float(found.low), value), high=max(float(found.high), value))


def _natural_order(name: str) -> tuple[int, int, str]:
    """Whole numbers by size, and then other names."""
    if name.isdigit():
        return 0, len(name), name
    return 1, 0, name
