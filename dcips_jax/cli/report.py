"""An evaluation for people: the decision first, then what it rests on."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import dcips_jax as dc
from dcips_jax.cli.options import Format
from dcips_jax.cli.printing import for_programs, grid, save, say
from dcips_jax.evaluation import sentences
from dcips_jax.evaluation.lifts import EQUAL, THIN
from dcips_jax.logs.vowpal.events import COST_NOTICE
from dcips_jax.tables.markup import cell

_MOST_COMPARISONS = 200


def show_evaluation(result: "dc.Evaluation", output: Format, lift: bool) -> None:
    facts = result.diagnostics
    if lift and output in (Format.table, Format.json):
        print(f"Warning: --lift has no effect: the {output} format has the lifts anyway.", file=sys.stderr)
    extras = {"lift": result.lift, "diagnostics": facts, "warnings": result.warnings, "lower_bound": result.lower_bound}
    if not for_programs(result.lift if lift and output is not Format.json else result.table, output, **extras):
        _decision(result)
        _estimates(result)
    sys.stdout.flush()
    print(*_diagnostics(facts), *(f"Warning: {warning}" for warning in result.warnings), sep="\n", file=sys.stderr)


def _decision(result: "dc.Evaluation") -> None:
    facts = result.diagnostics
    for sentence in sentences.headline(facts["comparisons"], facts["confidence"], sentences.unit(facts)):
        say(sentence)
    if set(result.warnings) - {str(COST_NOTICE)}:
        say("Read the warnings on stderr before relying on this.")
    if facts["multiplicity"]:
        # In place of "undecided", the reason where there is one.
        words = {THIN: "too thin", EQUAL: "equal"}
        verdicts = [words.get(x["reason"], "doubtful") if x["reason"] else x["verdict"] for x in facts["comparisons"]]
        labels = [name for name in ("metric", "segment", "target", "versus") if result.lift[name].n_unique() > 1]
        shown = result.lift.select(
            pl.col(labels).fill_null("(all)"), "lift", "ci_low", "ci_high", verdict=pl.Series(verdicts)
        )
        grid(shown.columns, shown, keys=len(labels), most=_MOST_COMPARISONS)
        print()
        for word in dict.fromkeys(verdicts):
            reasons = {
                x["reason"] for x, shown_as in zip(facts["comparisons"], verdicts, strict=True) if shown_as == word
            }
            if None not in reasons:
                say(f'"{word}" means undecided, as {", or ".join(sorted(reasons))}.')
        say(facts["multiplicity"])
    print()


def _estimates(result: "dc.Evaluation") -> None:
    facts, table = result.diagnostics, result.table
    level, unit = f"{100 * facts['confidence']:g}%", sentences.unit(facts)
    if "each" in facts:
        say(f"Recommended estimates (auto) a {unit}, with {level} intervals; --format csv has every estimator.")
        shown = table.filter(estimator="auto").select("metric", "target", "estimate", "ci_low", "ci_high")
        shown = shown.with_columns(logging=pl.Series([part["logging_value"] for part in facts["each"]]))
        grid(shown.columns, shown, keys=2, most=_MOST_COMPARISONS)
        return
    name = "tuned" if facts["rare_rewards"] and "tuned" in table["estimator"] else "auto"
    best = table.row(by_predicate=pl.col("estimator") == name, named=True)
    value, low, high = (cell(best[column]) or "unknown" for column in ("estimate", "ci_low", "ci_high"))
    say(f"Recommended estimate ({name}): {value} a {unit}, {level} interval {low} to {high}")
    if facts["rare_rewards"] and name == "auto":
        say("Rewards are rare here, so --estimators tuned is likely to be more accurate.")
    say(f"The logging policy earned {facts['logging_value']:.4g} a {unit}.")
    grid(
        table.columns,
        table.with_columns(pl.col("estimator").replace({name: f"{name} (!)" for name in facts["flagged"]})),
    )


def _diagnostics(facts: dict[str, Any]) -> list[str]:
    units = f" in {facts['units']:,} clusters" if "cluster" in facts["columns"] else f" in {facts['units']:,} lists"
    units = units * ("cluster" in facts["columns"] or "list" in facts["columns"])
    units += f" ({facts['structure']})" * (facts["structure"] != "bandit")
    columns = [name for named in facts["columns"].values() for name in (named if isinstance(named, list) else [named])]
    lines = [f"Read {facts['rows']:,} rows{units}, columns {', '.join(map(repr, columns))}."]
    for part in facts.get("each", [facts]):
        label = f"{cell(part['target'])} on {cell(part['metric'])}: " if "each" in facts else ""
        tail = "" if np.isnan(part["tail_index"]) else f", tail index {part['tail_index']:.3g}"
        lines.append(
            f"{label}Effective sample size {part['effective_sample_size']:,.1f}; mean "
            f"weight {part['mean_weight']:.4g}, "
            f"largest {part['max_weight']:.4g}{tail}."
        )
        if part["lower_bound"] is not None:
            lines.append(
                f"{label}With {100 * facts['confidence']:g}% confidence, at any sample size, the value is at least "
                f"{part['lower_bound']:.4g}."
            )
    if "each" not in facts:
        lines.append(f"dcips caps {facts['share_capped']:.1%} of the weights and floors {facts['share_floored']:.1%}.")
        if facts["chosen"]:
            slope = "; SLOPE chose the cap of cips" * ("upper" in facts["chosen"])
            lines.append(f"dcips chose its {' and '.join(facts['chosen'])} to match auto{slope}.")
    return lines


def draw(result: "dc.Evaluation", path: Path) -> None:
    """Every lift, above the estimates and weights of the first target."""
    from dcips_jax.plots.evaluation import WeightPanels, overview

    facts = result.diagnostics
    widest = max(value for value in (facts["max_weight"], facts["upper"], 2) if value < float("inf"))
    caps, floors = f"1:{1.2 * widest}:48", f"1:{max(100, min(facts['lower'], 1e4))}:48"
    first = result.table.head(len(result.table) // len(facts.get("each", [facts])))
    curves = result.path(caps), result.path(caps, facts["lower"])
    weights = WeightPanels(first, *curves, result.surface(caps, floors), result.histogram(), facts["zero_weights"])
    save(overview(result.lift, weights, facts["confidence"]), path)
