"""Print a study's result: every row for programs, or the findings and a screenful for people."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from dcips_jax.cli.options import Format
from dcips_jax.cli.printing import SCREENFUL, for_programs, grid, say
from dcips_jax.errors import inform
from dcips_jax.tables.markup import cell

if TYPE_CHECKING:
    from dcips_jax import Result

# One row of a table, by column. Each column has a type of its own.
_NamedRow = dict[str, Any]

_SYMBOLS = {"upper": "U", "lower": "L"}
_STATUS_MEANINGS = {
    "no_root": "no L cancels the bias, and the closest is shown",
    "at_bound": "the best constant is at the end of its range",
    "not_converged": "raise --steps",
}
_FAIR_SAMPLE_SIZE = 30  # Below this effective sample size, a scenario's coverage is not held against an estimator.


def show(result: "Result", output: Format) -> None:
    """Print the result of `sweep`, `compare`, `search` or `tune`."""
    extras: dict[str, object] = {"study": result.study}
    if result.pairs is not None:
        extras["pairs"] = result.pairs
    if result.parameters is not None:
        extras["parameters"] = result.parameters

    if for_programs(result.table, output, **extras):
        return

    summaries = {"sweep": _sweep, "search": _search, "compare": _compare, "tune": _tune}
    summarise = summaries[result.study["command"]]
    summarise(result)


def _labels(result: "Result") -> list[str]:
    """Return the columns that tell the settings apart. They lead the table, and a lone setting has none."""
    labels = []
    for setting in result.study["settings"]:
        for name in setting["labels"]:
            if name not in labels:
                labels.append(name)
    return labels


def _settings(result: "Result") -> Iterator[pl.DataFrame]:
    """Yield each setting's rows, which are next to each other. Slices copy nothing."""
    rows_per_setting = len(result.table) // len(result.study["settings"])
    return result.table.iter_slices(rows_per_setting)


def _least(table: pl.DataFrame, column: str = "mse") -> _NamedRow:
    """Return the row with the least value in the column, or the first row if it has no values."""
    index = table[column].arg_min() or 0
    return table.row(index, named=True)


def _pick(row: _NamedRow, columns: list[str]) -> list[object]:
    return [row[name] for name in columns]


def _sweep(result: "Result") -> None:
    columns = result.table.columns
    labels = _labels(result)
    parameters = columns[len(labels) : columns.index("mean")]
    is_dcips = "estimator" not in result.study

    if labels:
        _sweep_of_settings(result, labels, parameters, is_dcips)
    else:
        _sweep_of_one_setting(result.table, parameters, is_dcips)


def _sweep_of_settings(result: "Result", labels: list[str], parameters: list[str], is_dcips: bool) -> None:
    say(f"The least MSE on the grid, from {_repetitions(result.table)} repetitions of each setting")

    rows = []
    for cells in _settings(result):
        best = _least(cells)
        errors = [best["mse"]]
        if is_dcips:
            errors = [winner["mse"] if winner else None for winner in _winners(cells).values()]
        rows.append([*_pick(best, labels), best["target_value"], *errors, *_pick(best, parameters)])

    if is_dcips:
        headings = ["cIPS", "U = L", "(U, L)", "at U", "at L"]
    else:
        headings = ["mse"] + [f"at {name}" for name in parameters]
    grid([*labels, "true value", *headings], rows, keys=len(labels))


def _sweep_of_one_setting(table: pl.DataFrame, parameters: list[str], is_dcips: bool) -> None:
    say(f"True target value {table['target_value'][0]:.4g}, logging value {table['logging_value'][0]:.4g}")
    say(f"{_repetitions(table)} repetitions, {len(table):,} cells; --format csv gives every column of each")

    best = _least(table)
    winners = _winners(table) if is_dcips else {"Best": best}
    columns = [*parameters, "mse", "mse_se"]
    rows = []
    for title, winner in winners.items():
        if winner is not None:
            rows.append([title, *_pick(winner, columns)])
    grid(["", *columns], rows)

    measures = _further_measures(table, is_dcips)
    if len(table) <= SCREENFUL:
        cells = table.select(*parameters, "mean", "bias", "bias_se", "variance", "mse", "mse_se", *measures)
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


def _winners(cells: pl.DataFrame) -> dict[str, _NamedRow | None]:
    """Return the best row of one setting with no floor, with U = L if the grid can tell, and over the whole grid."""
    best_cips = _least(cells, "cips_mse")
    best_cips["lower"] = np.inf
    best_cips["mse"] = best_cips["cips_mse"]
    best_cips["mse_se"] = best_cips["cips_mse_se"]

    # A grid that meets the diagonal only here and there would make U = L look worse than it is.
    finite_uppers = set(cells["upper"].unique()) - {np.inf}
    has_whole_diagonal = finite_uppers <= set(cells["lower"].unique())
    diagonal = cells.filter(pl.col("upper") == pl.col("lower"))

    best_equal = None
    if has_whole_diagonal and not diagonal.is_empty():
        best_equal = _least(diagonal)

    return {"Best cIPS": best_cips, "Best U = L": best_equal, "Best (U, L)": _least(cells)}


def _further_measures(table: pl.DataFrame, is_dcips: bool) -> list[str]:
    """Return the columns that `--measures` added, without their standard errors. They follow the usual measures."""
    last_usual = "mse_minus_cips_se" if is_dcips else "mse_se"
    later = table.columns[table.columns.index(last_usual) + 1 :]
    return [name for name in later if f"{name}_se" in later]


def _search(result: "Result") -> None:
    table = result.table
    labels = _labels(result)

    if not labels:
        best = _least(table)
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
        constants.append(f"{_SYMBOLS.get(name, name)} = {value:.4g}")
    say(f"Tuned constants: {', '.join(constants)} ({table['status'][0]})")

    ratios = table["relative_mse"].to_numpy()
    geometric_mean = np.exp(np.log(ratios).mean())
    say(f"MSE relative to IPS, on fresh draws: geometric mean {geometric_mean:.3g}, worst {ratios.max():.3g}")

    labels = _labels(result)
    shown = table.select(*labels, "bias", "mse", "relative_mse", "relative_mse_se")
    grid(shown.columns, shown, keys=len(labels))


def _compare(result: "Result") -> None:
    table = result.table
    if table["scenario"].n_unique() == 1:
        _compare_on_one_scenario(table)
    else:
        _compare_over_scenarios(table)

    if "lift_coverage" in table.columns:
        _compare_lifts(table)


def _compare_on_one_scenario(table: pl.DataFrame) -> None:
    say(f"{cell(table['scenario'][0])}: true value {table['target_value'][0]:.4g}")
    shown = table.select("estimator", "bias", "mse", "mse_se", "relative_mse", "coverage", "width")
    grid(shown.columns, shown)


def _compare_over_scenarios(table: pl.DataFrame) -> None:
    _rank_estimators(table, "all")
    if "held_out" in table.columns and table["held_out"].any():
        _rank_estimators(table.filter("held_out"), "held-out")

    say(
        f"* The least, where the effective sample size is {_FAIR_SAMPLE_SIZE} or more. "
        "--format csv gives every scenario."
    )


def _rank_estimators(table: pl.DataFrame, which: str) -> None:
    ratio = pl.col("relative_mse")
    worst_row = ratio.fill_nan(np.inf).arg_max()
    is_fair = pl.col("effective_sample_size") >= _FAIR_SAMPLE_SIZE

    ranking = table.group_by("estimator", maintain_order=True).agg(
        ratio.log().mean().exp().alias("geometric mean"),
        pl.col("coverage").filter(is_fair).min().alias("coverage*"),
        ratio.max().alias("worst"),
        pl.col("scenario").get(worst_row).alias("worst in"),
    )

    print(f"MSE relative to IPS, {which} scenarios ({table['scenario'].n_unique()})")
    grid(ranking.columns, ranking.sort("geometric mean"))
    print()


def _compare_lifts(table: pl.DataFrame) -> None:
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
    print("\nThe lift's 95% interval, and how often each verdict is given")
    grid(list(headings.values()), shown)
