"""Print a study's result: every row for programs, or the findings and a screenful for people."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from dcips_jax.cli.options import Format
from dcips_jax.cli.printing import SCREENFUL, for_programs, grid, say
from dcips_jax.engine.manifest import simulated_as
from dcips_jax.errors import inform
from dcips_jax.inference.student import USUAL_CONFIDENCE
from dcips_jax.studies.results import marks, summaries
from dcips_jax.studies.results.summaries import FAIR_SAMPLE_SIZE, NamedRow, labels_of, least
from dcips_jax.studies.results.varied import without_repeats
from dcips_jax.tables.markup import cell

if TYPE_CHECKING:
    from dcips_jax import Result

_SYMBOLS = {"upper": "U", "lower": "L"}
_STATUS_MEANINGS = {
    "no_root": "no L cancels the bias, and the closest is shown",
    "at_bound": "the best constant is at the end of its range",
    "not_converged": "raise --steps",
    "imprecise": "on logs this long the error of integration matters, so other constants may do better",
}


def show(result: "Result", output: Format, in_brief: bool = False) -> None:
    """Print the result of `sweep`, `compare`, `search` or `tune`: its table or, `in_brief`, its summary."""
    if in_brief:
        _show_summary(result, output)
        return

    extras: dict[str, object] = {"study": result.study}
    if result.pairs is not None:
        extras["pairs"] = result.pairs
    if result.parameters is not None:
        extras["parameters"] = {name: np.asarray(value).tolist() for name, value in result.parameters.items()}

    if for_programs(result.table, output, **extras):
        return

    printers = {"sweep": _sweep, "search": _search, "compare": _compare, "tune": _tune}
    summarise = printers[result.study["command"]]
    summarise(result)
    if "problems" in result.study:
        print()
        say(f"A true value is the mean over {result.study['problems']:,} problems, and each log is judged by its own.")


def _show_summary(result: "Result", output: Format) -> None:
    if output is Format.latex:
        print(result.to_latex(), end="")
        return

    summary, notes = summaries.brief(result.table, result.study)
    if not for_programs(summary, output, study=result.study, notes=notes):
        keys = 1 if result.study["command"] == "compare" else len(labels_of(result.study))
        grid(summary.columns, summary, keys=keys, most=len(summary))
    for note in notes:
        inform("summary", note)


def _pick(row: NamedRow, columns: list[str]) -> list[object]:
    return [row[name] for name in columns]


def _flag(table: pl.DataFrame) -> list[str]:
    """The column `reliable`, if it has anything to say."""
    return ["reliable"] if marks.is_unreliable(table).any() else []


def _sweep(result: "Result") -> None:
    parameters = list(summaries.axes_of(result.study))
    is_dcips = "estimator" not in result.study

    summary, notes = summaries.brief(result.table, result.study)
    if labels_of(result.study):
        _sweep_of_settings(result, summary, parameters, is_dcips)
    else:
        _sweep_of_one_setting(result.table, parameters, is_dcips)

    for note in notes:
        print()
        say(note)


def _sweep_of_settings(result: "Result", summary: pl.DataFrame, parameters: list[str], is_dcips: bool) -> None:
    say(f"The least MSE on the grid, from {_repetitions(result.table)} repetitions of each setting")

    if is_dcips:
        headings = {"cips_mse": "cIPS", "equal_mse": "U = L", "mse": "(U, L)", "upper": "at U", "lower": "at L"}
    else:
        headings = {"mse": "mse"} | {name: f"at {name}" for name in parameters}

    labels = labels_of(result.study)
    columns = [*labels, "target_value", *headings]
    rows = [[row.get(name) for name in columns] for row in summary.iter_rows(named=True)]
    header = [*labels, "true value", *headings.values()]

    marked = {headings[name]: rows for name, rows in marks.marked_values(summary).items() if name in headings}
    if marked:
        header.append("unreliable")
        for index, row in enumerate(rows):
            row.append("; ".join(heading for heading, is_marked in marked.items() if is_marked[index]))
    grid(header, rows, keys=len(labels))


def _sweep_of_one_setting(table: pl.DataFrame, parameters: list[str], is_dcips: bool) -> None:
    say(f"True target value {table['target_value'][0]:.4g}, logging value {table['logging_value'][0]:.4g}")
    size = "1 cell" if len(table) == 1 else f"{len(table):,} cells"
    say(f"{_repetitions(table)} repetitions, {size}; --format csv gives every column of each")

    best = least(table)
    winners: dict[str, NamedRow | None] = {"Best": best}
    if is_dcips:
        cips, equal, free = summaries.winners(table)
        winners = {"Best cIPS": cips, "Best U = L": equal, "Best (U, L)": free}

    columns = [*parameters, "mse", "mse_se", *_flag(table)]
    rows = []
    for title, winner in winners.items():
        if winner is not None:
            rows.append([title, *_pick(winner, columns)])
    grid(["", *columns], rows)

    measures = summaries.further_measures(table)
    if len(table) <= SCREENFUL:
        cells = table.select(
            *parameters, "mean", "bias", "bias_se", "variance", "mse", "mse_se", *measures, *_flag(table)
        )
        grid(cells.columns, cells, keys=len(parameters))
    elif measures:
        columns = [*parameters, *measures]
        grid(columns, [_pick(best, columns)], keys=len(parameters))


def _repetitions(table: pl.DataFrame) -> str:
    """Word the number of repetitions. With a precision, it differs between settings."""
    column = pl.col("repetitions")
    fewest, most = table.select(fewest=column.min(), most=column.max()).row(0)
    if fewest == most:
        return f"{fewest:,}"
    return f"{fewest:,} to {most:,}"


def _search(result: "Result") -> None:
    table = result.table
    labels = labels_of(result.study)

    if not labels:
        best = least(table)
        say(f"Least MSE found: {best['mse']:.4g} at U = {best['upper']:.4g}, L = {best['lower']:.4g}")
    say("The search knows the truth, so this is a ceiling for constants chosen from one log.")

    shown = table.drop("variance", "variance_se")
    grid(shown.columns, shown, keys=len(labels) + 1)

    for status, meaning in _STATUS_MEANINGS.items():
        count = (table["status"] == status).sum()
        if count:
            inform("search-status", f"{status} in {count} of {len(table)}: {meaning}.")


def _tune(result: "Result") -> None:
    table = result.table
    constants = []
    for name, value in (result.parameters or {}).items():
        numbers = ",".join(f"{number:.4g}" for number in np.ravel(value))
        constants.append(f"{_SYMBOLS.get(name, name)} = {numbers}")
    statuses = table["status"].unique(maintain_order=True)
    say(f"Tuned constants: {', '.join(constants)} ({' or '.join(statuses)})")

    _, first_listed = np.unique(simulated_as(result.study), return_index=True)
    ratios = table["relative_mse"].to_numpy()[first_listed]
    geometric_mean = np.exp(np.log(ratios).mean())
    say(f"MSE relative to IPS, on fresh draws: geometric mean {geometric_mean:.3g}, worst {ratios.max():.3g}")

    labels = labels_of(result.study)
    shown = table.select(*labels, "bias", "mse", "relative_mse", "relative_mse_se")
    if "start_relative_mse" in table.columns:
        shown = shown.hstack(table.select("start_relative_mse", "status"))
    grid(shown.columns, shown, keys=len(labels))


def _compare(result: "Result") -> None:
    table = without_repeats(result.table)
    if table["scenario"].n_unique() == 1:
        _compare_on_one_scenario(table)
    else:
        _compare_over_scenarios(table)

    for note in summaries.reliability_notes(table):
        print()
        say(note)

    if "lift_coverage" in table.columns:
        _compare_lifts(table, result.study.get("confidence", USUAL_CONFIDENCE))


def _compare_on_one_scenario(table: pl.DataFrame) -> None:
    say(f"{cell(table['scenario'][0])}: true value {table['target_value'][0]:.4g}")
    usual = ("bias", "mse", "mse_se", "relative_mse", "coverage", "width")
    shown = table.select("estimator", *usual, *summaries.further_of_comparison(table), *_flag(table))
    grid(shown.columns, shown)


def _compare_over_scenarios(table: pl.DataFrame) -> None:
    _rank_estimators(table, "all")
    if "held_out" in table.columns and table["held_out"].any():
        _rank_estimators(table.filter("held_out"), "held-out")

    say(
        f"* The least, where the effective sample size is {FAIR_SAMPLE_SIZE} or more. "
        "--format csv gives every scenario."
    )


def _rank_estimators(table: pl.DataFrame, which: str) -> None:
    headings = {
        "estimator": "estimator",
        "relative_mse": "geometric mean",
        "least_coverage": "coverage*",
        "worst_relative_mse": "worst",
        "worst_scenario": "worst in",
        "mean_rank": "mean rank",
    }
    headings |= {name: name for name in _flag(table)}
    print(f"MSE relative to IPS, {which} scenarios ({table['scenario'].n_unique()})")
    grid(list(headings.values()), summaries.ranking(table).select(list(headings)))
    print()


def _compare_lifts(table: pl.DataFrame, confidence: float) -> None:
    headings = {
        "scenario": "scenario",
        "true_lift": "true lift",
        "lift_coverage": "coverage",
        "lift_width": "width",
        "better_rate": "better",
        "worse_rate": "worse",
    }

    # Every estimator's row repeats its scenario's lift, and every comparison has IPS.
    shown = table.filter(estimator="ips").select(list(headings))
    print(f"\nThe lift's {100 * confidence:g}% interval, and how often each verdict is given")
    grid(list(headings.values()), shown)
