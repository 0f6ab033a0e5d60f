"""Each target against the logging policy and against the others, in the whole log and in each segment."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import cast

import jax
import numpy as np

from dcips_jax.backend import pool
from dcips_jax.decision import lift
from dcips_jax.decision.overlap import Overlap, judge_overlap
from dcips_jax.decision.verdict import Checks, Reason, Verdict, allow_for_rounding, decide
from dcips_jax.evaluation.clusters import effective_clusters
from dcips_jax.evaluation.comparison import Comparison
from dcips_jax.evaluation.rows import LOGGING, View
from dcips_jax.evaluation.streamed import StreamedBlocks
from dcips_jax.evaluation.values import logging_value, relative_lift
from dcips_jax.inference.fitting import fit
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.student import Quantiles, exact_student_quantile
from dcips_jax.inference.summary import Summary
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.roles import Role

_FOR_POWER = NormalDist().inv_cdf(0.8)  # A lift this many standard errors past the threshold is found 4 times in 5.
_NOISE = 1e-12  # A lift below this share of its interval's width is rounding noise.
_LARGEST_SHORTFALL = 1e100  # The square of a much larger one would overflow.


def quantile(confidence: float, log: CheckedLog, units: float) -> float:
    """Standard errors on each side of an interval: Student's where clusters are the units."""
    z = -NormalDist().inv_cdf((1 - confidence) / 2)
    return z if log.clusters is None else exact_student_quantile(z, units - 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparer:
    """Makes every comparison of a log. Its fields are what was found in the whole log, which they all need."""

    log: CheckedLog
    confidence: float
    summaries: Sequence[Summary]  # By metric.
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
            summaries = [StreamedBlocks(log, View(metric=metric, target=target)).summary for target in targets]
            overlaps = list(map(judge_overlap, summaries, self.design_effects))

        comparisons = []
        values = []  # Each target's value, which is the base of the relative lifts over it.
        for target in targets:
            blocks = self._differences(log, View(metric=metric, target=target, versus=LOGGING))
            base = logging_value(blocks.summary)
            comparison = self._compare(blocks, segment, [overlaps[target]], base)
            comparisons.append(comparison)
            values.append(base + comparison.lift)

        for versus, target in itertools.combinations(targets, 2):
            blocks = self._differences(log, View(metric=metric, target=target, versus=versus))
            comparisons.append(self._compare(blocks, segment, [overlaps[target], overlaps[versus]], values[versus]))
        return comparisons

    def _differences(self, log: CheckedLog, view: View) -> StreamedBlocks:
        blocks = StreamedBlocks(log, view)

        # A segment may by chance lack a reward that the whole log shows to be possible.
        whole = self.summaries[view.metric]
        blocks.summary = blocks.summary._replace(low=whole.low, high=whole.high, largest_reward=whole.largest_reward)
        return blocks

    def _compare(self, blocks: StreamedBlocks, segment: int | None, overlaps: list[Overlap], base: float) -> Comparison:
        log = self.log
        view = blocks.view
        summary = blocks.summary
        assert view.versus is not None

        # The interval that is reported stands alone. The one that decides has its share of the risk.
        deciding_risk = (1 - self.confidence) * self._share_of_risk(segment)
        z = quantile(self.confidence, log, float(summary.units))
        deciding_z = quantile(1 - deciding_risk, log, float(summary.units))
        reported, deciding = _fit_lift(blocks, z, deciding_z)

        checks = Checks(
            policies_differ=self._policies_differ(view.versus, view.target, segment),
            is_contradicted=self.is_contradicted,
            effective_units=effective_clusters(blocks.log) or float(summary.units),
        )
        decision = decide(deciding, summary, overlaps, checks)
        low, high = map(float, allow_for_rounding(reported, checks))
        value = float(reported.value)
        if value == 0 or abs(value) <= _NOISE * (high - low):
            value = 0.0  # Never -0.0, which would be printed with its sign.

        obstacles = [str(reason) for reason in decision.reasons if reason is not Reason.INCLUDES_ZERO]
        detectable_lift = math.nan
        rows_to_settle = math.nan
        if not obstacles:
            standard_error = (high - low) / (2 * z)
            detectable_lift = float(decision.high - decision.low) / 2 + _FOR_POWER * standard_error
            if value:
                # The detectable lift falls with the square root of the number of rows.
                shortfall = min(detectable_lift / abs(value), _LARGEST_SHORTFALL)
                rows_to_settle = self._rows(summary, segment) * shortfall**2

        return Comparison(
            metric=log.metrics[view.metric],
            segment=None if segment is None else log.segments[segment],
            target=log.targets[view.target],
            versus="logging" if view.versus == LOGGING else log.targets[view.versus],
            lift=value,
            ci_low=low,
            ci_high=high,
            relative_lift=relative_lift(value, base, summary),
            verdict=Verdict(int(decision.verdict)).word,
            reason=obstacles[0] if obstacles else None,
            detectable_lift=detectable_lift,
            rows_to_settle=rows_to_settle,
            deciding_low=float(decision.low),
            deciding_high=float(decision.high),
            reasons=decision.reasons,
        )

    def _share_of_risk(self, segment: int | None) -> float:
        """Bonferroni's equal shares. If there are segments, they take half in all, and the whole log the other half."""
        pairs = math.comb(len(self.log.targets) + 1, 2)
        comparisons = len(self.log.metrics) * pairs
        if not self.log.segments:
            return 1 / comparisons
        if segment is None:
            return 0.5 / comparisons
        return 0.5 / comparisons / len(self.log.segments)

    def _policies_differ(self, versus: int, target: int, segment: int | None) -> bool:
        # `differences` numbers the logging policy 0, and the targets from 1.
        by_segment = self.log.differences.found[versus - LOGGING, target - LOGGING]
        return bool(by_segment.any() if segment is None else by_segment[segment])

    def _rows(self, summary: Summary, segment: int | None) -> float:
        """How many rows the comparison rests on. A row with a count is that many."""
        if segment is None and not self.log.spool.has(Role.COUNT):
            return self.log.rows
        return float(summary.share.sum() * summary.rounds)


def _fit_lift(blocks: StreamedBlocks, z: float, deciding_z: float) -> tuple[Estimate, Estimate]:
    """The lift with its interval at two levels, from one fit."""
    procedure = lift.procedure(between_targets=blocks.view.versus != LOGGING)
    both_levels = np.array([z, deciding_z])  # In NumPy, so that the report is interpreted and not compiled.
    quantiles = Quantiles(z=cast(jax.Array, both_levels))
    found = jax.device_get(fit(blocks, [procedure], quantiles)[0])
    return (
        Estimate(value=found.value, low=found.low[0], high=found.high[0]),
        Estimate(value=found.value, low=found.low[1], high=found.high[1]),
    )


def _natural_order(name: str) -> tuple[int, int, str]:
    """Whole numbers by size, and then other names."""
    if name.isdigit():
        return 0, len(name), name
    return 1, 0, name
