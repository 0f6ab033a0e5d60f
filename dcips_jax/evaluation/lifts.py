"""Each target against the logging policy and against the others, in the whole log and in each segment."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from dcips_jax.backend import pool
from dcips_jax.decision import lift
from dcips_jax.decision.overlap import Overlap, overlap
from dcips_jax.evaluation.diagnostics import logging_value, relative_lift
from dcips_jax.evaluation.streamed import StreamedBlocks, View
from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.fitting import fit
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.student import exact_student_quantile
from dcips_jax.inference.tuning import Tuning
from dcips_jax.logs.reading import CheckedLog

SCHEMA = {
    "metric": pl.String,
    "segment": pl.String,
    "target": pl.String,
    "versus": pl.String,
    "lift": pl.Float64,
    "ci_low": pl.Float64,
    "ci_high": pl.Float64,
    "relative_lift": pl.Float64,
    "verdict": pl.String,
}
THIN, EQUAL = "it is thin", "the two policies are equal, up to rounding"
_LOGGING = -1
_POWER = NormalDist().inv_cdf(0.8)


class Comparison(NamedTuple):
    """A row of the lift table, then what explains its verdict."""

    metric: str
    segment: str | None
    target: str
    versus: str
    lift: float
    ci_low: float
    ci_high: float
    relative_lift: float
    verdict: str
    reason: str | None  # Why no verdict can be given, whatever the interval says.
    detectable_lift: float  # This log would give a verdict on a lift of this size four times in five.
    rows_to_settle: float  # So would this many rows, on the lift that was seen.


class Doubts(NamedTuple):
    """What the whole log's diagnostics found."""

    overlaps: Mapping[int, Overlap]  # By target.
    design_effects: Mapping[int, float]
    contradicted: bool


def quantile(confidence: float, log: CheckedLog, units: float) -> float:
    """Standard errors on each side of an interval: Student's where clusters are the units."""
    z = -NormalDist().inv_cdf((1 - confidence) / 2)
    return z if log.clusters is None else exact_student_quantile(z, units - 1)


def shares_of_risk(log: CheckedLog) -> tuple[float, float]:
    """Bonferroni's share for a whole-log comparison and for one in a segment. Segments take half in all."""
    whole = len(log.metrics) * math.comb(len(log.targets) + 1, 2)
    return (0.5 / whole, 0.5 / whole / len(log.segments)) if log.segments else (1 / whole, 0.0)


def compare_policies(
    log: CheckedLog, scales: Sequence[Summary], confidence: float, doubts: Doubts
) -> Iterator[Comparison]:
    """`scales` has the whole log's for each metric."""
    for metric, scale in enumerate(scales):
        compare = functools.partial(_compare_in, log, metric, scale, confidence, doubts)
        yield from compare(None)
        segments = sorted(range(len(log.segments)), key=lambda code: _natural(log.segments[code]))
        for comparisons in pool.map_on_threads(compare, segments):
            yield from comparisons


def _compare_in(
    log: CheckedLog, metric: int, whole: Summary, confidence: float, doubts: Doubts, segment: int | None
) -> list[Comparison]:
    """Every pair of policies in one segment, or in the whole log."""
    targets, overlaps = range(len(log.targets)), doubts.overlaps
    if segment is not None:
        log = dataclasses.replace(log, spool=log.spool.of_segment(segment))
        overlaps = {x: overlap(StreamedBlocks(log, View(metric, x)).scale, doubts.design_effects[x]) for x in targets}

    pairs = [(target, _LOGGING) for target in targets] + [pair[::-1] for pair in itertools.combinations(targets, 2)]
    values, comparisons = dict[int, float](), []
    for target, versus in pairs:
        source = StreamedBlocks(log, View(metric, target, versus))
        # A segment may by chance lack a reward that the whole log shows to be possible.
        source.scale = source.scale._replace(low=whole.low, high=whole.high, largest_reward=whole.largest_reward)
        values.setdefault(_LOGGING, logging_value(source.scale))
        judged = [overlaps[policy] for policy in (target, versus) if policy != _LOGGING]
        reason = _reason(source, segment, judged, doubts.contradicted)
        comparisons.append(_compare(source, segment, confidence, values[versus], reason))
        values.setdefault(target, values[_LOGGING] + comparisons[-1].lift)
    return comparisons


def _natural(name: str) -> tuple[Any, ...]:
    return (0, len(name), name) if name.isdigit() else (1, 0, name)


def _reason(source: StreamedBlocks, segment: int | None, overlaps: list[Overlap], contradicted: bool) -> str | None:
    view, scale = source.view, source.scale
    assert view.versus is not None
    differs = source.log.differences.found[view.versus + 1, view.target + 1]
    checks = {
        EQUAL: not (differs.any() if segment is None else differs[segment]),
        "the log contradicts its propensities": contradicted,
        THIN: lift.is_thin(scale),
        "overlap is poor": any(judged.poor for judged in overlaps),
        "the mean weight is far from 1": any(judged.doubtful for judged in overlaps),
        "every reward is the same": (scale.low == scale.high).all(),
    }
    return next((reason for reason, applies in checks.items() if applies), None)


def _compare(
    source: StreamedBlocks, segment: int | None, confidence: float, base: float, reason: str | None
) -> Comparison:
    log, view, scale = source.log, source.view, source.scale
    assert view.versus is not None
    risk = (1 - confidence) * shares_of_risk(log)[segment is not None]
    z = np.array([quantile(level, log, float(scale.units)) for level in (confidence, 1 - risk)])
    found: Estimate = jax.device_get(fit(source, [lift.LIFT], Tuning(z, between_targets=view.versus != _LOGGING))[0])
    (low, strict_low), (high, strict_high) = lift.allow_for_rounding(found, np.bool_(reason != EQUAL))
    value = 0.0 if abs(found.value) <= 1e-12 * (high - low) else float(found.value) + 0.0

    detectable = float((strict_high - strict_low) / 2 + _POWER * (high - low) / (2 * z[0]))
    rows = log.rows if segment is None and not log.spool.has("count") else _rows(scale)
    return Comparison(
        log.metrics[view.metric],
        None if segment is None else log.segments[segment],
        log.targets[view.target],
        "logging" if view.versus == _LOGGING else log.targets[view.versus],
        value,
        float(low),
        float(high),
        relative_lift(value, base, scale),
        lift.VERDICTS[lift.verdict(strict_low, strict_high, np.bool_(reason is not None))],
        reason,
        math.nan if reason else detectable,
        rows * min(detectable / abs(value), 1e100) ** 2 if value and not reason else math.nan,
    )


def _rows(scale: Summary) -> float:
    return float((scale.mass / scale.round_mass).sum() * scale.rounds)


def as_table(comparisons: list[Comparison]) -> pl.DataFrame:
    return pl.DataFrame([row[: len(SCHEMA)] for row in comparisons], SCHEMA, orient="row").fill_nan(None)
