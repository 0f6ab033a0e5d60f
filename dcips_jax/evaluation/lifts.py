"""Each target against the logging policy and against the others, in the whole log and in each segment."""

import itertools
import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from dcips_jax.estimators import lift
from dcips_jax.estimators.blocks import Scale
from dcips_jax.estimators.fitting import fit
from dcips_jax.estimators.intervals import Estimate
from dcips_jax.estimators.overlap import Overlap, overlap
from dcips_jax.estimators.student import exact_student_quantile
from dcips_jax.estimators.tuning import Tuning
from dcips_jax.evaluation.diagnostics import logging_value
from dcips_jax.evaluation.streamed import StreamedLog, View
from dcips_jax.logs.reading import UserLog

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


def quantile(confidence: float, log: UserLog, units: float) -> float:
    """Standard errors on each side of an interval: Student's where clusters are the units."""
    z = -NormalDist().inv_cdf((1 - confidence) / 2)
    return z if log.clusters is None else exact_student_quantile(z, units - 1)


def shares_of_risk(log: UserLog) -> tuple[float, float]:
    """Bonferroni's share for a whole-log comparison and for one in a segment. Segments take half in all."""
    whole = len(log.metrics) * math.comb(len(log.targets) + 1, 2)
    return (0.5 / whole, 0.5 / whole / len(log.segments)) if log.segments else (1 / whole, 0.0)


def compare_policies(log: UserLog, confidence: float, doubts: Doubts) -> Iterator[Comparison]:
    targets = range(len(log.targets))
    pairs = [(target, _LOGGING) for target in targets] + [pair[::-1] for pair in itertools.combinations(targets, 2)]
    overlaps = {None: doubts.overlaps}
    for metric in range(len(log.metrics)):
        whole_scale = None
        for segment in [None, *sorted(range(len(log.segments)), key=lambda code: _natural(log.segments[code]))]:
            if segment not in overlaps:
                scales = {target: StreamedLog(log, View(0, target, segment=segment)).scale for target in targets}
                overlaps[segment] = {x: overlap(scale, doubts.design_effects[x]) for x, scale in scales.items()}  # type: ignore[index]
            values: dict[int, float] = {}
            for target, versus in pairs:
                source = StreamedLog(log, View(metric, target, versus, segment))
                # A segment may by chance lack a reward that the whole log shows to be possible.
                whole_scale = whole_scale or source.scale
                source.scale = source.scale._replace(
                    low=whole_scale.low, high=whole_scale.high, largest_reward=whole_scale.largest_reward
                )
                values.setdefault(_LOGGING, logging_value(source.scale))
                judged = [overlaps[segment][policy] for policy in (target, versus) if policy != _LOGGING]  # type: ignore[index]
                row = _compare(source, confidence, values[versus], _reason(source, judged, doubts.contradicted))
                values.setdefault(target, values[_LOGGING] + row.lift)
                yield row


def _natural(name: str) -> tuple[Any, ...]:
    return (0, len(name), name) if name.isdigit() else (1, 0, name)


def _reason(source: StreamedLog, overlaps: list[Overlap], contradicted: bool) -> str | None:
    view, scale = source.view, source.scale
    assert view.versus is not None
    differs = source.log.differences.found[view.versus + 1, view.target + 1]
    checks = {
        EQUAL: not (differs.any() if view.segment is None else differs[view.segment]),
        "the log contradicts its propensities": contradicted,
        THIN: lift.is_thin(scale),
        "overlap is poor": any(judged.poor for judged in overlaps),
        "the mean weight is far from 1": any(judged.doubtful for judged in overlaps),
        "every reward is the same": (scale.low == scale.high).all(),
    }
    return next((reason for reason, applies in checks.items() if applies), None)


def _compare(source: StreamedLog, confidence: float, base: float, reason: str | None) -> Comparison:
    log, view, scale = source.log, source.view, source.scale
    assert view.versus is not None
    risk = (1 - confidence) * shares_of_risk(log)[view.segment is not None]
    z = np.array([quantile(level, log, float(scale.units)) for level in (confidence, 1 - risk)])
    found: Estimate = jax.device_get(fit(source, [lift.LIFT], Tuning(z, between_targets=view.versus != _LOGGING))[0])
    (low, strict_low), (high, strict_high) = lift.allow_for_rounding(found, np.bool_(reason != EQUAL))
    value = 0.0 if abs(found.value) <= 1e-12 * (high - low) else float(found.value) + 0.0

    detectable = float((strict_high - strict_low) / 2 + _POWER * (high - low) / (2 * z[0]))
    rows = log.rows if view.segment is None and not log.spool.has("count") else _rows(scale)
    return Comparison(
        log.metrics[view.metric],
        None if view.segment is None else log.segments[view.segment],
        log.targets[view.target],
        "logging" if view.versus == _LOGGING else log.targets[view.versus],
        value,
        float(low),
        float(high),
        value / abs(base) if base else math.nan,
        lift.VERDICTS[lift.verdict(strict_low, strict_high, np.bool_(reason is not None))],
        reason,
        math.nan if reason else detectable,
        rows * min(detectable / abs(value), 1e100) ** 2 if value and not reason else math.nan,
    )


def _rows(scale: Scale) -> float:
    return float((scale.mass / scale.round_mass).sum() * scale.rounds)


def as_table(comparisons: list[Comparison]) -> pl.DataFrame:
    return pl.DataFrame([row[: len(SCHEMA)] for row in comparisons], SCHEMA, orient="row").fill_nan(None)
