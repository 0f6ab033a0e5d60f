"""What is said of an evaluation's log, and of its comparisons as a whole."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcips_jax.decision.verdict import Reason
from dcips_jax.errors import Notice
from dcips_jax.evaluation.balance import is_unbalanced
from dcips_jax.evaluation.comparison import Comparison
from dcips_jax.evaluation.risk import Risk
from dcips_jax.logs.storage.periods import Periods

_MOST_LISTED_SEGMENTS = 5


def what_was_read(diagnostics: Mapping[str, Any]) -> str:
    line = f"Read {diagnostics['rows']:,} rows"
    if "cluster" in diagnostics["columns"]:
        line += f" in {diagnostics['units']:,} clusters"
    elif "list" in diagnostics["columns"]:
        line += f" in {diagnostics['units']:,} lists"
    if diagnostics["structure"] != "bandit":
        line += f" ({diagnostics['structure']})"

    if diagnostics.get("periods") == 1:
        line += f" in 1 period, {diagnostics['first_period']}"
    elif "periods" in diagnostics:
        line += (
            f" over {diagnostics['periods']:,} periods, {diagnostics['first_period']} to {diagnostics['last_period']}"
        )
    if diagnostics.get("clock"):
        line += f" in {diagnostics['clock']}"

    columns = []
    for of_role in diagnostics["columns"].values():
        columns += of_role if isinstance(of_role, list) else [of_role]
    return f"{line}, columns {', '.join(map(repr, columns))}."


def multiplicity(comparisons: Sequence[Comparison], risk: Risk) -> str | None:
    if len(comparisons) == 1:
        return None
    tests = risk.tests * (risk.segments + 1)
    if tests == 1:
        return f"The verdicts allow for all {len(comparisons):,} comparisons, which come to one test."

    counted = f"all {len(comparisons):,} comparisons"
    if tests < len(comparisons):
        counted += f", which come to {tests:,} tests"
    shared = "shared equally"
    if risk.segments:
        shared = "split in half between the whole log and the segments, and shared equally within each"
    return (
        f"Each interval stands alone. The verdicts allow for {counted}: a {100 * (1 - risk.confidence):.3g}% risk of "
        f"any false one is {shared} (Bonferroni)."
    )


def leaks(comparisons: Sequence[Comparison]) -> list[Notice]:
    if not any(comparison.is_leaky and comparison.segment is None for comparison in comparisons):
        return []
    text = (
        "The covariates or the reward model move the lift further than chance explains, so the lift is given without "
        "them. A covariate may have been measured after the action, the model's mean under the target may be wrong, "
        "or the propensities may be."
    )
    return [Notice("leaky-predictions", text)]


def thin_segments(comparisons: Sequence[Comparison]) -> list[Notice]:
    thin = [each.segment for each in comparisons if each.segment and each.reason == Reason.THIN]
    if not thin:
        return []
    return [Notice("thin-segments", f"Thin segments, with too few rounds or clusters for a verdict: {_listed(thin)}.")]


def unbalanced_segments(comparisons: Sequence[Comparison]) -> list[Notice]:
    """A notice of the segments whose mean weight is far from 1, for the targets whose whole log does not show that."""
    segments = []
    for whole in comparisons:
        if whole.segment is None and whole.versus == "logging" and Reason.MEAN_WEIGHT not in whole.reasons:
            segments += _unbalanced_segments_of(whole, comparisons)
    if not segments:
        return []
    text = (
        f"Segments whose mean weight is far from 1: {_listed(segments)}. If rows were lost there, or the propensities "
        "are wrong, the whole log's lift is biased too. Otherwise the target plays actions that they lack, or the "
        "segments depend on the action."
    )
    return [Notice("unbalanced-segments", text)]


def of_periods(comparisons: Sequence[Comparison], periods: Periods) -> list[Notice]:
    """What a reader of the table of lifts alone would miss."""
    notices = []
    timelines = [comparison.timeline for comparison in comparisons if comparison.timeline]
    unbalanced = [timeline.unbalanced for timeline in timelines if timeline.unbalanced is not None]
    if unbalanced:
        text = (
            f"The mean weight in {periods.span(unbalanced[0], unbalanced[0])} is far from 1: that period's "
            "propensities are wrong, or the target plays actions that it lacks. If the split changed over time, give "
            "each row its own propensity."
        )
        notices.append(Notice("unbalanced-period", text))

    if any(comparison.latest and comparison.latest.has_new_policy for comparison in comparisons):
        text = (
            "The logging policy seems to have changed, and the table of lifts is against its average over the whole "
            "log. The lift over its latest form leads the report, and is under `latest` in the diagnostics."
        )
        notices.append(Notice("new-logging-policy", text))
    return notices


def _unbalanced_segments_of(whole: Comparison, comparisons: Sequence[Comparison]) -> list[str]:
    parts = {}
    for each in comparisons:
        is_same_pair = (each.metric, each.target, each.versus) == (whole.metric, whole.target, whole.versus)
        if is_same_pair and each.segment is not None:
            parts[each.segment] = each
    is_far = is_unbalanced(
        imbalances=np.array([part.imbalance for part in parts.values()]),
        errors=np.array([part.imbalance_error for part in parts.values()]),
        shares=np.array([part.round_mass for part in parts.values()]) / whole.round_mass,
    )
    return list(itertools.compress(parts, is_far))


def _listed(segments: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(segments))
    text = ", ".join(map(repr, distinct[:_MOST_LISTED_SEGMENTS]))
    if len(distinct) > _MOST_LISTED_SEGMENTS:
        text += f" and {len(distinct) - _MOST_LISTED_SEGMENTS} more"
    return text
