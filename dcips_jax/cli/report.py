"""An evaluation for people: the decision first, then what it rests on."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any

import polars as pl

from dcips_jax.cli.options import Format
from dcips_jax.cli.printing import for_programs, grid, save, say
from dcips_jax.decision.verdict import Reason
from dcips_jax.errors import Audience, Severity, no_effect, word_options
from dcips_jax.evaluation.comparison import Comparison, shown_lifts
from dcips_jax.evaluation.result import Evaluation, records_of
from dcips_jax.evaluation.sentences import what_was_read
from dcips_jax.tables.markup import cell

_MOST_COMPARISONS = 200
_GRID_POINTS = 48
_BY_LIFT = "Compare policies by the lift, which cancels the noise that their values share."


def show_evaluation(result: Evaluation, output: Format, lift: bool) -> None:
    """`lift` asks for the lifts in place of the estimates, in a format that has room for one table."""
    table = result.table
    if lift and output in (Format.table, Format.json):
        no_effect("--lift", f"the {output} format has the lifts anyway").announce()
    elif lift:
        table = result.lift

    is_printed = for_programs(
        table,
        output,
        lift=result.lift,
        decisions=result.decisions,
        diagnostics=result.diagnostics,
        warnings=result.warnings,
        lower_bound=result.lower_bound,
    )
    if not is_printed:
        _show_decision(result)
        _show_estimates(result)

    sys.stdout.flush()
    for line in _diagnostics(result.diagnostics):
        print(line, file=sys.stderr)
    for warning in result.warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def _show_decision(result: Evaluation) -> None:
    diagnostics = result.diagnostics
    records = records_of(result)
    for paragraph in records.headline:
        say(word_options(paragraph, Audience.COMMAND))
    if any(notice.severity is Severity.WARNING for notice in records.notices):
        say("Read the warnings on stderr before relying on this.")
    if diagnostics["multiplicity"]:
        _show_comparisons(shown_lifts(result.decisions), records.comparisons)
        say(diagnostics["multiplicity"])
    print()


def _show_comparisons(lifts: pl.DataFrame, comparisons: Sequence[Comparison]) -> None:
    words = [_verdict_word(comparison) for comparison in comparisons]
    labels = [name for name in ("metric", "segment", "target", "versus") if lifts[name].n_unique() > 1]
    shown = lifts.select(pl.col(labels).fill_null("(all)"), "lift", "ci_low", "ci_high", verdict=pl.Series(words))
    grid(shown.columns, shown, keys=len(labels), most=_MOST_COMPARISONS)
    print()

    meanings: dict[str, set[str]] = {}
    for word, comparison in zip(words, comparisons, strict=True):
        if comparison.reason:
            meanings.setdefault(word, set()).add(comparison.reason)
    for word, reasons in meanings.items():
        say(f'"{word}" means undecided, as {", or ".join(sorted(reasons))}.')


def _verdict_word(comparison: Comparison) -> str:
    """In place of "undecided", a word for the reason where there is one."""
    if comparison.reason == Reason.THIN:
        return "too thin"
    if comparison.reason == Reason.EQUAL:
        return "equal"
    return "doubtful" if comparison.reason else comparison.verdict


def _show_estimates(result: Evaluation) -> None:
    diagnostics = result.diagnostics
    table = records_of(result).shown_table
    assert table is not None
    of_what = f"value alone, with {_level(diagnostics)} intervals"
    if "covariate" in diagnostics["columns"]:
        of_what += " and no use of the covariates"
    advice = "" if shown_lifts(result.decisions)["lift"].is_null().all() else _BY_LIFT

    if "each" in diagnostics:
        say(f"Recommended estimates (auto) of each target's {of_what}; --format csv has every estimator. {advice}")
        shown = table.filter(estimator="auto").select("metric", "target", "estimate", "ci_low", "ci_high")
        grid(shown.columns, shown, keys=2, most=_MOST_COMPARISONS)
    else:
        name = "tuned" if diagnostics["rare_rewards"] and "tuned" in table["estimator"] else "auto"
        say(f"Estimates of the target's {of_what}. Recommended estimator: {name}. {advice}")
        if diagnostics["rare_rewards"] and name == "auto":
            say("Rewards are rare here, so --estimators tuned is likely to be more accurate.")
        marked = {flagged: f"{flagged} (!)" for flagged in diagnostics["flagged"]}
        grid(table.columns, table.with_columns(pl.col("estimator").replace(marked)))

    if not table.equals(result.table):
        say("Numbers beyond the range of the rewards are left out; --format csv has them.")


def _diagnostics(diagnostics: Mapping[str, Any]) -> Iterator[str]:
    yield what_was_read(diagnostics)
    if "each" in diagnostics:
        for each in diagnostics["each"]:
            for line in _of_weights(each, _level(diagnostics)):
                yield f"{cell(each['target'])} on {cell(each['metric'])}: {line}"
        return

    yield from _of_weights(diagnostics, _level(diagnostics))
    yield f"dcips caps {diagnostics['share_capped']:.1%} of the weights and floors {diagnostics['share_floored']:.1%}."
    chosen = diagnostics["chosen"]
    if chosen:
        line = f"dcips chose its {' and '.join(chosen)} to match auto"
        if "upper" in chosen:
            line += "; SLOPE chose the cap of cips"
        yield line + "."


def _of_weights(diagnostics: Mapping[str, Any], level: str) -> Iterator[str]:
    line = (
        f"Effective sample size {diagnostics['effective_sample_size']:,.1f}; "
        f"mean weight {diagnostics['mean_weight']:.4g}, largest {diagnostics['max_weight']:.4g}"
    )
    if not math.isnan(diagnostics["tail_index"]):
        line += f", tail index {diagnostics['tail_index']:.3g}"
    yield line + "."
    if diagnostics["lower_bound"] is not None:
        yield f"With {level} confidence, at any sample size, the value is at least {diagnostics['lower_bound']:.4g}."


def _level(diagnostics: Mapping[str, Any]) -> str:
    return f"{100 * diagnostics['confidence']:g}%"


def draw(result: Evaluation, path: Path) -> None:
    """Every lift, and its course if the log has times, above the estimates and weights of the first target."""
    from dcips_jax.plots.evaluation import WeightPanels, overview

    diagnostics = result.diagnostics
    widest = max(value for value in (diagnostics["max_weight"], diagnostics["upper"], 2) if value < math.inf)
    deepest = min(max(diagnostics["lower"], 100), 1e4)
    uppers = f"1:{1.2 * widest}:{_GRID_POINTS}"
    lowers = f"1:{deepest}:{_GRID_POINTS}"

    panels = WeightPanels(
        table=result.table.head(result.table["estimator"].n_unique()),
        capped=result.path(uppers),
        clipped=result.path(uppers, diagnostics["lower"]),
        surface=result.surface(uppers, lowers),
        histogram=result.histogram(),
        zeros=diagnostics["zero_weights"],
    )
    save(overview(result.lift, _lifts_over_time(result), panels, diagnostics["confidence"]), path)


def _lifts_over_time(result: Evaluation) -> pl.DataFrame | None:
    """Each target's lift over the logging policy in each period, with a normal interval."""
    records = records_of(result)
    z = NormalDist().inv_cdf((1 + result.diagnostics["confidence"]) / 2)
    tables = []
    for comparison in records.comparisons:
        timeline = comparison.timeline
        if records.periods and timeline and comparison.segment is None and comparison.versus == "logging":
            starts = records.periods.starts[timeline.periods]
            columns = {
                "metric": comparison.metric,
                "target": comparison.target,
                "start": starts.astype("M8[ms]") if starts.dtype.kind == "M" else starts,
                "lift": timeline.lifts.values,
                "ci_low": timeline.lifts.values - z * timeline.lifts.errors,
                "ci_high": timeline.lifts.values + z * timeline.lifts.errors,
            }
            tables.append(pl.DataFrame(columns))
    return pl.concat(tables) if tables else None
