"""A study's result: every row for programs, or the findings and a screenful for people."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from dcips_jax.cli.options import Format
from dcips_jax.cli.printing import SCREENFUL, for_programs, grid, say
from dcips_jax.tables.markup import cell

if TYPE_CHECKING:
    from dcips_jax import Result


def show(result: "Result", output: Format) -> None:
    extras = {name: value for name in ("pairs", "parameters") if (value := getattr(result, name)) is not None}
    if not for_programs(result.table, output, study=result.study, **extras):
        {"sweep": _sweep, "search": _search, "compare": _compare, "tune": _tune}[result.study["command"]](result)


def _labels(result: "Result") -> list[str]:
    return list(dict.fromkeys(name for setting in result.study["settings"] for name in setting["labels"]))


def _settings(result: "Result") -> Iterator[pl.DataFrame]:
    """Each setting's rows, which are next to each other. Slices copy nothing."""
    return result.table.iter_slices(len(result.table) // len(result.study["settings"]))


def _least(table: pl.DataFrame, column: str = "mse") -> dict[str, Any]:
    return table.row(table[column].arg_min() or 0, named=True)


def _winners(table: pl.DataFrame) -> dict[str, dict[str, Any]]:
    single = _least(table, "cips_mse")
    # A grid that meets the diagonal only here and there would make U = L look worse than it is.
    complete = set(table["upper"].unique()) - {np.inf} <= set(table["lower"].unique())
    equal = table.filter(pl.col("upper") == pl.col("lower"), complete)
    return {
        "Best cIPS": single | {"lower": np.inf, "mse": single["cips_mse"], "mse_se": single["cips_mse_se"]},
        "Best U = L": _least(equal) if len(equal) else {},
        "Best (U, L)": _least(table),
    }


def _sweep(result: "Result") -> None:
    table, labels, is_clip = result.table, _labels(result), "estimator" not in result.study
    parameters, first = table.columns[len(labels) : table.columns.index("mean")], table.row(0, named=True)
    fewest, most = table["repetitions"].min(), table["repetitions"].max()
    count = f"{fewest:,}" + f" to {most:,}" * (fewest != most)  # type: ignore[str-bytes-safe]
    if labels:
        say(f"The least MSE on the grid, from {count} repetitions of each setting")
        rows = []
        for part in _settings(result):
            best = _least(part)
            errors = [row.get("mse") for row in _winners(part).values()] if is_clip else [best["mse"]]
            rows.append(
                [*(best[name] for name in (*labels, "target_value")), *errors, *(best[name] for name in parameters)]
            )
        names = (
            ["cIPS", "U = L", "(U, L)", "at U", "at L"] if is_clip else ["mse", *(f"at {name}" for name in parameters)]
        )
        grid([*labels, "true value", *names], rows, keys=len(labels))
        return

    say(f"True target value {first['target_value']:.4g}, logging value {first['logging_value']:.4g}")
    say(f"{count} repetitions, {len(table):,} cells; --format csv gives every column of each")
    measures = table.columns[table.columns.index("mse_minus_cips_se" if is_clip else "mse_se") + 1 : -3 : 2]
    winners, names = _winners(table) if is_clip else {"Best": _least(table)}, [*parameters, "mse", "mse_se"]
    grid(["", *names], ([title, *(row[name] for name in names)] for title, row in winners.items() if row))
    cells = table.select(*parameters, "mean", "bias", "bias_se", "variance", "mse", "mse_se", *measures)
    if len(table) <= SCREENFUL:
        grid(cells.columns, cells, keys=len(parameters))
    elif measures:
        grid(
            [*parameters, *measures], [[_least(table)[name] for name in (*parameters, *measures)]], keys=len(parameters)
        )


def _search(result: "Result") -> None:
    table, labels = result.table, _labels(result)
    if not labels:
        best = _least(table)
        say(f"Least MSE found: {best['mse']:.4g} at U = {best['upper']:.4g}, L = {best['lower']:.4g}")
    say("The search knows the truth, so this is a ceiling for constants chosen from one log.")
    shown = table.drop("variance", "variance_se")
    grid(shown.columns, shown, keys=len(labels) + 1)
    meanings = {
        "no_root": "no L cancels the bias, and the closest is shown",
        "at_bound": "the best constant is at the end of its range",
        "not_converged": "raise --steps",
    }
    for status, meaning in meanings.items():
        if count := (table["status"] == status).sum():
            print(f"{status} in {count} of {len(table)}: {meaning}.", file=sys.stderr)


def _tune(result: "Result") -> None:
    table, labels, ratios = result.table, _labels(result), result.table["relative_mse"].to_numpy()
    say(f"Tuned constants: U = {table['upper'][0]:.4g}, L = {table['lower'][0]:.4g} ({table['status'][0]})")
    say(
        "MSE relative to IPS, on fresh draws: geometric mean "
        f"{np.exp(np.log(ratios).mean()):.3g}, worst {ratios.max():.3g}"
    )
    shown = table.select(*labels, "bias", "mse", "relative_mse", "relative_mse_se")
    grid(shown.columns, shown, keys=len(labels))


def _compare(result: "Result") -> None:
    table = result.table
    if table["scenario"].n_unique() == 1:
        say(f"{cell(table['scenario'][0])}: true value {table['target_value'][0]:.4g}")
        shown = table.select("estimator", "bias", "mse", "mse_se", "relative_mse", "coverage", "width")
        grid(shown.columns, shown)
    else:
        _over_scenarios(table)
    if "lift_coverage" in table.columns:
        names = {"scenario": "scenario", "true_lift": "true lift", "lift_coverage": "coverage", "lift_width": "width"}
        shown = table.filter(estimator="ips").select(*names, "better_rate", "worse_rate")
        print("\nThe lift's 95% interval, and how often each verdict is given")
        grid([*names.values(), "better", "worse"], shown)


def _over_scenarios(table: pl.DataFrame) -> None:
    parts = {"all": table}
    if "held_out" in table.columns and table["held_out"].any():
        parts["held-out"] = table.filter("held_out")
    ratio = pl.col("relative_mse")
    for name, part in parts.items():
        print(f"{chr(10) * (name != 'all')}MSE relative to IPS, {name} scenarios ({part['scenario'].n_unique()})")
        summary = part.group_by("estimator", maintain_order=True).agg(
            ratio.log().mean().exp().alias("geometric mean"),
            pl.col("coverage").filter(pl.col("effective_sample_size") >= 30).min().alias("coverage*"),
            ratio.max().alias("worst"),
            pl.col("scenario").get(ratio.fill_nan(np.inf).arg_max()).alias("worst in"),
        )
        grid(summary.columns, summary.sort("geometric mean"))
    print()
    say("* The least, where the effective sample size is 30 or more. --format csv gives every scenario.")
