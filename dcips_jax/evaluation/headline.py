"""The first lines of a report: each target against the logging policy, in plain words."""

import dataclasses
import math
from collections.abc import Sequence

from dcips_jax.decision.verdict import Reason, Verdict
from dcips_jax.errors import option
from dcips_jax.evaluation.comparison import Comparison, LatestComparison
from dcips_jax.evaluation.risk import Risk
from dcips_jax.tables.markup import cell

_MOST_ROWS_TO_SETTLE = 1e15
_LIFT_DIGITS = 3
_MOST_DIGITS = 12


def headline(comparisons: Sequence[Comparison], risk: Risk, structure: str) -> list[str]:
    """For each metric, a paragraph on each target. Options in them are marked."""
    leading = [each for each in comparisons if each.segment is None and each.versus == "logging"]
    writer = _Writer(
        risk=risk,
        a_round=f"a {word_for_round(structure)}",
        names_target=len({each.target for each in leading}) > 1,
        names_metric=len({each.metric for each in leading}) > 1,
    )
    paragraphs = []
    for comparison in leading:
        paragraphs += writer.paragraphs(comparison)
    return paragraphs + _on_looking_again(leading, risk)


def word_for_round(structure: str) -> str:
    return "round" if structure == "bandit" else "list"


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Writer:
    risk: Risk
    a_round: str
    names_target: bool
    names_metric: bool

    def paragraphs(self, comparison: Comparison) -> list[str]:
        """A logging policy that has changed is judged by its latest form first, since that is the one in use."""
        latest = comparison.latest
        of_whole_log = self._answer(comparison, "the logging policy") + self._advice(comparison)
        if latest is None or Reason.POOR_OVERLAP in comparison.reasons:
            return [of_whole_log]
        if not latest.has_new_policy:
            return [of_whole_log, self._other_lift(latest)]

        of_latest = self._answer(latest.comparison, f"the latest logging policy, that of {latest.span}")
        of_latest += _obstacles(latest.comparison) + _allowances(latest.comparison)
        if latest.comparison.timeline is None and latest.comparison.verdict != Verdict.UNDECIDED.word:
            of_latest += " One period cannot show how far the lift varies from one to the next."
        if latest.comparison.latest is None:
            return [of_latest, self._over_the_whole_log(comparison)]
        return [of_latest, self._other_lift(latest.comparison.latest), self._over_the_whole_log(comparison)]

    def _answer(self, comparison: Comparison, other: str) -> str:
        """The verdict, the lift, and the two values that it is the difference of."""
        subject = cell(comparison.target) if self.names_target else "the target policy"
        than = f"than {other}{self._on_metric(comparison)}"
        if Reason.POOR_OVERLAP in comparison.reasons:
            cause = (
                "The propensities are too far off"
                if Reason.CONTRADICTED in comparison.reasons
                else "Overlap is too poor"
            )
            return f"{cause} to tell whether {subject} is better {than}."

        if comparison.verdict == Verdict.UNDECIDED.word:
            verdict = f"It is undecided whether {subject} is better {than}"
        else:
            verdict = f"{subject if self.names_target else subject.capitalize()} is {comparison.verdict} {than}"

        target_value = _beside(comparison.versus_value + comparison.lift, comparison.lift)
        logging_value = _beside(comparison.versus_value, comparison.lift)
        return (
            f"{verdict}: {self._size(comparison)}. Its value is {target_value} {self.a_round}, and the logging "
            f"policy's is {logging_value}."
        )

    def _over_the_whole_log(self, comparison: Comparison) -> str:
        text = (
            "The weights show that the logging policy changed over time, or else the contexts did. Against its average "
            f"over the whole log, the lift is {self._size(comparison)}."
        )
        return text + (_obstacles(comparison) or f" That verdict is {comparison.verdict}.")

    def _other_lift(self, latest: LatestComparison) -> str:
        text = f"The end of the log, {latest.span}, stands apart"
        if Reason.POOR_OVERLAP not in latest.comparison.reasons:
            text += f", with a lift of {self._size(latest.comparison)}"
        return f"{text}. That may be a passing shock, rewards that have yet to arrive, or a new logging policy."

    def _on_metric(self, comparison: Comparison) -> str:
        if comparison.lower_is_better:
            return f" on {cell(comparison.metric)}, where lower is better"
        return f" on {cell(comparison.metric)}" if self.names_metric else ""

    def _size(self, comparison: Comparison) -> str:
        text = f"{comparison.lift:+.{_LIFT_DIGITS}g} {self.a_round}"
        if not math.isnan(comparison.relative_lift):
            text += f" ({comparison.relative_lift:+.1%})"
        if not math.isnan(comparison.ci_low) and Reason.SUMMARISED not in comparison.reasons:
            text += f", {100 * self.risk.confidence:g}% interval {comparison.ci_low:+.3g} to {comparison.ci_high:+.3g}"
        return text

    def _advice(self, comparison: Comparison) -> str:
        """What widened the interval, why there is no verdict, and what would give one."""
        text = _obstacles(comparison) + _allowances(comparison)
        if comparison.reasons != [Reason.INCLUDES_ZERO]:
            return text

        text += f" This log could have detected a lift of about {comparison.detectable_lift:.2g}"
        if comparison.timeline and comparison.timeline.variation:
            return f"{text}; a smaller one takes a log of more periods."
        if comparison.rows_to_settle < _MOST_ROWS_TO_SETTLE:
            rows = f"about {float(f'{comparison.rows_to_settle:.2g}'):,.0f} rows"
            if self.risk.progress is None:
                rows = f"a new log of {rows}"
            text += f"; {rows} would settle the one seen"
        return text + "."


def _obstacles(comparison: Comparison) -> str:
    obstacles = [reason for reason in comparison.reasons if reason is not Reason.INCLUDES_ZERO]
    clauses = ["the log is thin" if reason is Reason.THIN else reason for reason in obstacles]
    return f" No verdict is given, as {', and '.join(clauses)}." if clauses else ""


def _allowances(comparison: Comparison) -> str:
    """What narrowed the interval, and what widened it."""
    if Reason.POOR_OVERLAP in comparison.reasons:
        return ""
    text = ""
    if comparison.narrowing is not None and not comparison.is_leaky:
        text += f" Predicting the rewards cut the lift's standard error by {1 - comparison.narrowing:.0%}."
    if comparison.timeline and comparison.timeline.variation:
        text += f" The interval allows for a lift that may vary among the {len(comparison.timeline.periods):,} periods."
    return text


def _on_looking_again(leading: Sequence[Comparison], risk: Risk) -> list[str]:
    if risk.progress is not None:
        return ["The intervals and verdicts hold however often you look, if you always give the same size."]
    if any(each.reasons == [Reason.INCLUDES_ZERO] for each in leading):
        return [f"A verdict is for one look. To look as a log grows, give {option('sequential')} from the first look."]
    return []


def _beside(value: float, lift: float) -> str:
    """The value, with as many decimals as the lift is given with, so that the three numbers add up."""
    digits = _LIFT_DIGITS + 1
    if value and lift and math.isfinite(value / lift):
        digits = _LIFT_DIGITS + math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(lift)))
    return f"{value:.{min(max(digits, _LIFT_DIGITS), _MOST_DIGITS)}g}"
