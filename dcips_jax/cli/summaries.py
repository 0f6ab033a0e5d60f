"""Print results: every row for programs, or the findings and a screenful for people."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dcips_jax.cli.options import Format
from dcips_jax.tables.write import jsonable, to_csv

if TYPE_CHECKING:
    from dcips_jax import Evaluation, Result

_SCREENFUL = 30


def show(result: "Result", output: Format) -> None:
    extras = {} if result.pairs is None else {"pairs": result.pairs}
    if not _for_programs(result.table, output, study=result.study, **extras):
        {"sweep": _sweep, "search": _search, "compare": _compare}[result.study["command"]](result.table)


def show_evaluation(result: "Evaluation", output: Format) -> None:
    facts, level = result.diagnostics, f"{100 * result.diagnostics['confidence']:g}%"
    extras = {"diagnostics": facts, "warnings": result.warnings, "lower_bound": result.lower_bound}
    if not _for_programs(result.table, output, **extras):
        auto = result.table.row(by_predicate=pl.col("estimator") == "auto", named=True)
        value, low, high = (_cell(auto[name]) or "unknown" for name in ("estimate", "ci_low", "ci_high"))
        unit = "round" if facts["structure"] == "bandit" else "list"
        print(f"Recommended estimate (auto): {value} a {unit}, {level} interval {low} to {high}")
        print(f"The logging policy earned {facts['logging_value']:.4g} a {unit}.")
        if result.warnings:
            print("Read the warnings on stderr before relying on this.")
        _grid(result.table.columns, result.table.rows())
    lists = f" in {facts['units']:,} lists ({facts['structure']})" if facts["structure"] != "bandit" else ""
    tail = "" if np.isnan(facts["tail_index"]) else f", tail index {facts['tail_index']:.3g}"
    lines = [
        f"Read {facts['rows']:,} rows{lists}, columns {', '.join(map(repr, facts['columns'].values()))}.",
        f"Effective sample size {facts['effective_sample_size']:,.1f}; mean weight {facts['mean_weight']:.4g}, "
        f"largest {facts['max_weight']:.4g}{tail}.",
        f"dcips caps {facts['share_capped']:.1%} of the weights and floors {facts['share_floored']:.1%}.",
    ]
    if facts["chosen"]:
        slope = "; SLOPE chose the cap of cips" * ("upper" in facts["chosen"])
        lines.append(
            f"dcips chose its {' and '.join(facts['chosen'])} to match auto{slope}. Intervals count the choice."
        )
    if result.lower_bound is not None:
        lines.append(f"With {level} confidence, at any sample size, the value is at least {result.lower_bound:.4g}.")
    sys.stdout.flush()
    print(*lines, *(f"Warning: {warning}" for warning in result.warnings), sep="\n", file=sys.stderr)


def _for_programs(table: pl.DataFrame, output: Format, **extras: Any) -> bool:
    if output is Format.csv:
        sys.stdout.write(to_csv(table))
    elif output is Format.json:
        print(json.dumps(jsonable({"table": table, **extras}), allow_nan=False))
    return output is not Format.table


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.4g}"
    return "" if value is None else "".join(c if c.isprintable() else " " for c in str(value))


def _grid(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """At most a screenful of rows, evenly spaced, and never cut to the terminal's width."""
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, first in zip(header, rows[0], strict=True):
        table.add_column(Text(_cell(name)), justify="left" if isinstance(first, str) else "right")
    for index in np.linspace(0, len(rows) - 1, min(len(rows), _SCREENFUL)).round().astype(int):
        table.add_row(*(Text(_cell(value)) for value in rows[index]))
    print()
    Console(width=10_000).print(table)
    if len(rows) > _SCREENFUL:
        print(f"\n{_SCREENFUL} of {len(rows):,} rows; --format csv gives them all.")


def _winners(table: pl.DataFrame) -> dict[str, dict[str, Any] | None]:
    single = table.with_columns(lower=np.inf, mse="cips_mse", mse_se="cips_mse_se")
    # A grid that meets the diagonal only here and there would make U = L look worse than it is.
    complete = set(table["upper"]) - {np.inf} <= set(table["lower"])
    equal = table.filter(pl.col("upper") == pl.col("lower"), complete)
    parts = {"Best cIPS": single, "Best U = L": equal, "Best (U, L)": table}
    return {
        name: part.row(part["mse"].arg_min() or 0, named=True) if len(part) else None for name, part in parts.items()
    }


def _sweep(table: pl.DataFrame) -> None:
    labels, first = table.columns[: table.columns.index("upper")], table.row(0, named=True)
    if labels:
        print(f"The least MSE on the grid, from {first['repetitions']:,} repetitions of each setting")
        rows = []
        for part in table.partition_by(labels, maintain_order=True):
            single, equal, free = (row or {} for row in _winners(part).values())
            errors = single["mse"], equal.get("mse"), free["mse"]
            rows.append(
                [
                    *(free[name] for name in labels),
                    free["target_value"],
                    *errors,
                    free["upper"],
                    free["lower"],
                ]
            )
        _grid([*labels, "true value", "cIPS", "U = L", "(U, L)", "at U", "at L"], rows)
        return
    print(f"True target value {first['target_value']:.4g}, logging value {first['logging_value']:.4g}")
    print(f"{first['repetitions']:,} repetitions, {len(table):,} cells; --format csv gives every column of each")
    names = ["upper", "lower", "mse", "mse_se"]
    _grid(
        ["", *names],
        ([title, *(row[name] for name in names)] for title, row in _winners(table).items() if row),
    )
    if len(table) <= _SCREENFUL:
        cells = table.select("upper", "lower", "mean", "bias", "bias_se", "variance", "variance_se", "mse", "mse_se")
        _grid(cells.columns, cells.rows())


def _search(table: pl.DataFrame) -> None:
    best = table.sort("mse").row(0, named=True)
    if table.columns[0] == "upper":
        print(f"Least MSE found: {best['mse']:.4g} at U = {best['upper']:.4g}, L = {best['lower']:.4g}")
    print("The search knows the truth, so this is a ceiling for constants chosen from one log.")
    shown = table.drop("variance", "variance_se")
    _grid(shown.columns, shown.rows())
    meanings = {
        "no_root": "no L cancels the bias, and the closest is shown",
        "at_bound": "the best constant is at the end of its range",
        "not_converged": "raise --steps",
    }
    for status, meaning in meanings.items():
        if count := (table["status"] == status).sum():
            print(f"{status} in {count} of {len(table)}: {meaning}.", file=sys.stderr)


def _compare(table: pl.DataFrame) -> None:
    if table["scenario"].n_unique() == 1:
        print(f"{_cell(table['scenario'][0])}: true value {table['target_value'][0]:.4g}")
        shown = table.select("estimator", "bias", "mse", "mse_se", "relative_mse", "coverage", "width")
        _grid(shown.columns, shown.rows())
        return
    parts = {"all": table}
    if "held_out" in table.columns and table["held_out"].any():
        parts["held-out"] = table.filter("held_out")
    ratio = pl.col("relative_mse")
    for name, part in parts.items():
        print(f"{chr(10) * (name != 'all')}MSE relative to IPS, {name} scenarios ({part['scenario'].n_unique()})")
        summary = part.group_by("estimator", maintain_order=True).agg(
            ratio.log().mean().exp().alias("geometric mean"),
            ratio.max().alias("worst"),
            pl.col("scenario").get(ratio.fill_nan(np.inf).arg_max()).alias("worst in"),
            pl.col("coverage").filter(pl.col("effective_sample_size") >= 30).min().alias("least coverage*"),
        )
        _grid(summary.columns, summary.sort("geometric mean").rows())
    print("\n* Where the effective sample size is 30 or more; blank if nowhere. --format csv gives every scenario.")
