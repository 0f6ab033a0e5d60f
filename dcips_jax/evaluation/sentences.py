"""An evaluation's verdicts in plain words."""

import math
from collections.abc import Sequence

from dcips_jax.decision.verdict import Reason, Verdict
from dcips_jax.errors import Notice
from dcips_jax.evaluation.comparison import Comparison
from dcips_jax.evaluation.risk import Risk
from dcips_jax.tables.markup import cell

_MOST_ROWS_TO_SETTLE = 1e15
_MOST_LISTED_SEGMENTS = 5


def headline(comparisons: Sequence[Comparison], confidence: float, structure: str) -> list[str]:
    """For each metric, a sentence on each target against the logging policy."""
    leading = [each for each in comparisons if each.segment is None and each.versus == "logging"]
    has_several_targets = len({each.target for each in leading}) > 1
    has_several_metrics = len({each.metric for each in leading}) > 1

    sentences = []
    for comparison in leading:
        than = "than the logging policy"
        if has_several_metrics:
            than += f" on {cell(comparison.metric)}"
        size = _size(comparison, confidence, structure)

        if comparison.verdict == Verdict.UNDECIDED.word:
            subject = cell(comparison.target) if has_several_targets else "the target policy"
            sentences.append(f"It is undecided whether {subject} is better {than}: {size}. {_why(comparison)}")
        else:
            subject = cell(comparison.target) if has_several_targets else "The target policy"
            sentences.append(f"{subject} is {comparison.verdict} {than}: {size}.")
    return sentences


def _size(comparison: Comparison, confidence: float, structure: str) -> str:
    text = f"{comparison.lift:+.3g} a {word_for_round(structure)}"
    if not math.isnan(comparison.relative_lift):
        text += f" ({comparison.relative_lift:+.1%})"
    if not math.isnan(comparison.ci_low):
        text += f", {100 * confidence:g}% interval {comparison.ci_low:+.3g} to {comparison.ci_high:+.3g}"
    return text


def _why(comparison: Comparison) -> str:
    if comparison.reason:
        obstacles = [reason for reason in comparison.reasons if reason is not Reason.INCLUDES_ZERO]
        clauses = ["the log is thin" if reason is Reason.THIN else reason for reason in obstacles]
        return f"No verdict is given, as {', and '.join(clauses)}."

    text = f"This log could have detected a lift of about {comparison.detectable_lift:.2g}"
    if comparison.rows_to_settle < _MOST_ROWS_TO_SETTLE:
        two_digits = float(f"{comparison.rows_to_settle:.2g}")
        text += f"; about {two_digits:,.0f} rows would settle the one seen"
    return text + "."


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
    segments = list(dict.fromkeys(thin))
    if not segments:
        return []

    listed = ", ".join(map(repr, segments[:_MOST_LISTED_SEGMENTS]))
    if len(segments) > _MOST_LISTED_SEGMENTS:
        listed += f" and {len(segments) - _MOST_LISTED_SEGMENTS} more"
    return [Notice("thin-segments", f"Thin segments, with too few rounds or clusters for a verdict: {listed}.")]


def word_for_round(structure: str) -> str:
    return "round" if structure == "bandit" else "list"
