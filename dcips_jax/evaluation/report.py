"""From a checked log to its `Evaluation`: the findings of each metric and target, and then the comparisons."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import polars as pl

from dcips_jax.decision.overlap import Overlap, judge_overlap
from dcips_jax.errors import Notice, no_effect, option
from dcips_jax.estimators.definition import Given
from dcips_jax.evaluation import bound, clusters, costs, covariates, sentences
from dcips_jax.evaluation.comparison import Comparison, decisions_table, lift_table
from dcips_jax.evaluation.diagnostics import Diagnostics, diagnose
from dcips_jax.evaluation.estimates import estimate_all, has_simple_design
from dcips_jax.evaluation.headline import headline
from dcips_jax.evaluation.lifts import Comparer
from dcips_jax.evaluation.result import Evaluation, Records
from dcips_jax.evaluation.risk import Risk
from dcips_jax.evaluation.rows import View
from dcips_jax.evaluation.streamed import StreamedBlocks
from dcips_jax.evaluation.values import seen_range
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.overview import Overview
from dcips_jax.inference.student import Quantiles, student_quantile
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.schema.roles import Role
from dcips_jax.tables.conversion import from_rows

_ESTIMATED = ("estimate", "ci_low", "ci_high")
_SCHEMA = {"estimator": pl.String} | dict.fromkeys([*_ESTIMATED, "upper", "lower", "parameter"], pl.Float64)
_ROUNDING = 1e-9  # Relative.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Question:
    """What the user asks of a log."""

    log: CheckedLog
    names: list[str]  # Of the table's estimators.
    given: Given
    risk: Risk
    costs: list[str]  # The metrics of which less is better.
    reward_range: bound.Range | None

    @property
    def chosen(self) -> list[str]:
        """The constants that are left to the log."""
        return [name for name in ("upper", "lower") if name not in self.given]


class Findings(NamedTuple):
    """What was found for one metric and one target."""

    labels: dict[str, str]  # Their names, under "metric" and "target".
    table: pl.DataFrame
    shown_table: pl.DataFrame
    diagnostics: Diagnostics
    notices: list[Notice]
    overview: Overview
    overlap: Overlap
    design_effect: float
    z: float


def report(question: Question, notices: Sequence[Notice], say: Callable[[str], None]) -> Evaluation:
    """`notices` are those of reading the log. `say` is told what is being done."""
    log = question.log
    metrics = range(len(log.metrics))
    targets = range(len(log.targets))
    findings = {}
    for metric, target in itertools.product(metrics, targets):
        say(f"Estimating {log.targets[target]} on {log.rows:,} rows")
        view = View(metric=metric, target=target, uses_model=log.spool.has(Role.PREDICTED))
        findings[metric, target] = _find(question, view)

    of_covariates = covariates.add_regressions(log)

    # A cluster's rounds may all have one action, so the check counts clusters and not rounds.
    contradiction = log.contradiction(clusters.rounds_per_cluster(log))
    comparer = Comparer(
        log=log,
        risk=question.risk,
        costs=question.costs,
        overviews=[findings[metric, 0].overview for metric in metrics],
        overlaps=[findings[0, target].overlap for target in targets],
        design_effects=[findings[0, target].design_effect for target in targets],
        is_contradicted=contradiction is not None,
    )
    comparisons = []
    for comparison in comparer.compare_all():
        comparisons.append(comparison)
        say(f"Compared {len(comparisons):,} pairs of policies on {log.rows:,} rows")

    all_notices = list(notices)
    if contradiction is not None:
        all_notices.append(contradiction)
    all_notices += costs.notices(log.metrics, comparer.overviews, question.costs)
    all_notices += clusters.notices(log)
    all_notices += _of_options(question)
    all_notices += of_covariates
    all_notices += sentences.leaks(comparisons)
    if log.periods is not None:
        all_notices += sentences.of_periods(comparisons, log.periods)
    all_notices += sentences.thin_segments(comparisons)
    all_notices += sentences.unbalanced_segments(comparisons)
    all_notices += _each_once(list(findings.values()))
    return _assemble(question, list(findings.values()), comparisons, all_notices)


def _assemble(
    question: Question, findings: list[Findings], comparisons: list[Comparison], notices: list[Notice]
) -> Evaluation:
    first = findings[0]
    table = first.table
    shown_table = first.shown_table
    diagnostics = first.diagnostics._asdict() | {
        "confidence": question.risk.confidence,
        "lower_is_better": question.costs,
        "chosen": question.chosen,
        "comparisons": [comparison.as_diagnostics() for comparison in comparisons],
        "multiplicity": sentences.multiplicity(comparisons, question.risk),
    }
    periods = question.log.periods
    if periods is not None:
        diagnostics["periods"] = len(periods.starts)
        diagnostics["first_period"] = periods.name(0)
        diagnostics["last_period"] = periods.name(-1)
        diagnostics["clock"] = periods.clock
    if len(findings) > 1:
        table = pl.concat(_labelled(each.table, each.labels) for each in findings)
        shown_table = pl.concat(_labelled(each.shown_table, each.labels) for each in findings)
        diagnostics["each"] = [each.labels | each.diagnostics._asdict() for each in findings]

    decisions = decisions_table(comparisons)
    return Evaluation(
        table=table,
        diagnostics=diagnostics,
        warnings=[str(notice) for notice in notices],
        lower_bound=first.diagnostics.lower_bound,
        lift=lift_table(decisions),
        decisions=decisions,
        _log=question.log,
        _z=first.z,
        _records=Records(
            comparisons=comparisons,
            notices=notices,
            headline=headline(comparisons, question.risk, question.log.structure),
            shown_table=shown_table,
            periods=periods,
        ),
    )


def _labelled(table: pl.DataFrame, labels: dict[str, str]) -> pl.DataFrame:
    return table.select(*(pl.lit(label).alias(column) for column, label in labels.items()), pl.all())


def _find(question: Question, view: View) -> Findings:
    log = question.log
    blocks = StreamedBlocks(log, view)
    units = float(blocks.overview.units)
    z = question.risk.z
    if log.clusters:
        z = student_quantile(z, units - 1)

    estimates, design_effect = estimate_all(blocks, question.names, question.given, Quantiles.for_units(units, z))
    overlap = judge_overlap(blocks.overview, design_effect)
    diagnostics, notices = diagnose(blocks, estimates, overlap, is_floor_given="lower" in question.given)
    notices += _of_chosen_constants(question.chosen, estimates["dcips"], estimates["auto"])
    notices += _of_undefined_smoothing(estimates.get("logarithmic_smoothing"))

    rows = [(name, *estimate) for name, estimate in estimates.items()]
    table = from_rows(rows, _SCHEMA)
    if question.reward_range:
        table = _trim_intervals(table, bound.value_range(log, question.reward_range))
        if has_simple_design(log):
            upper = cast(float | None, question.given.get("upper"))
            risk = 1 - question.risk.confidence
            lower_bound = bound.lower_bound(log, view, question.reward_range, upper, risk)
            diagnostics = diagnostics._replace(lower_bound=lower_bound)

    # Whoever fixes a constant is studying the estimators, and is shown whatever they give.
    hides_impossible = overlap.is_poor and not question.given
    return Findings(
        labels={"metric": log.metrics[view.metric], "target": log.targets[view.target]},
        table=table,
        shown_table=_within(table, seen_range(blocks.overview)) if hides_impossible else table,
        diagnostics=diagnostics,
        notices=notices,
        overview=blocks.overview,
        overlap=overlap,
        design_effect=design_effect,
        z=z,
    )


def _trim_intervals(table: pl.DataFrame, values: bound.Range) -> pl.DataFrame:
    """Trim each interval to the possible values, but never so far that it loses its estimate."""
    return table.with_columns(
        pl.col("ci_low").clip(lower_bound=pl.min_horizontal("estimate", values.low)),
        pl.col("ci_high").clip(upper_bound=pl.max_horizontal("estimate", values.high)),
    )


def _within(table: pl.DataFrame, values: bound.Range) -> pl.DataFrame:
    """The table without the estimates, and the ends of intervals, that are beyond these values."""
    margin = _ROUNDING * max(abs(values.low), abs(values.high))

    rows = table.rows(named=True)
    for row, name in itertools.product(rows, _ESTIMATED):
        if row[name] is not None and not values.low - margin <= row[name] <= values.high + margin:
            row[name] = None
    return from_rows((row.values() for row in rows), _SCHEMA)


def _of_undefined_smoothing(smoothed: Estimate | None) -> Iterator[Notice]:
    if smoothed is not None and math.isnan(smoothed.value):
        yield Notice(
            "undefined-estimate",
            "logarithmic_smoothing has no value, since a negative reward makes 1 + lambda w r zero or less. Give a "
            f"smaller {option('smoothing_lambda')}, or use log_smoothing, which takes rewards of either sign.",
        )


def _of_chosen_constants(chosen: list[str], dcips: Estimate, auto: Estimate) -> Iterator[Notice]:
    tolerance = (auto.high - auto.low) / 10
    gap = float(dcips.value - auto.value)
    if chosen and tolerance > 0 and abs(gap) > tolerance:
        yield Notice(
            "unmatched-constants",
            f"No choice of {' and '.join(chosen)} brings dcips to auto's estimate. Its row is the closest clip, and "
            "its interval is auto's, stretched if need be to hold it.",
        )


def _of_options(question: Question) -> Iterator[Notice]:
    periods = question.log.periods
    if periods is not None and len(periods.starts) == 1:
        yield no_effect(Role.TIME.option(), "the whole log lies in one period")

    if question.reward_range and question.risk.progress is not None:
        yield Notice("bound-for-one-look", f"The lower bound holds for one look, even with {option('sequential')}.")

    if question.reward_range and not has_simple_design(question.log):
        yield Notice(
            "no-bound",
            f"{option('reward_bound')} only trims the intervals here: its bound needs rounds that are independent and "
            "unweighted.",
        )


def _each_once(findings: list[Findings]) -> Iterator[Notice]:
    """Each notice is led by the targets and the metrics that it is about, unless it is about them all."""

    def names(column: str, among: list[Findings]) -> list[str]:
        return list(dict.fromkeys(each.labels[column] for each in among))

    all_notices = itertools.chain.from_iterable(each.notices for each in findings)
    for notice in dict.fromkeys(all_notices):
        concerned = [each for each in findings if notice in each.notices]
        subjects = []
        for column in ("target", "metric"):
            if len(names(column, concerned)) < len(names(column, findings)):
                subjects += names(column, concerned)
        yield notice.about(", ".join(subjects)) if subjects else notice
