"""Choose the figure for any sweep or comparison, from the parameters that vary in it."""

import polars as pl
from matplotlib.figure import Figure

from dcips_jax.errors import check_choice
from dcips_jax.plots.comparison import coverage, relative_mse
from dcips_jax.plots.curves import MOST_LINES, Arrangement, draw_curves, is_quantity
from dcips_jax.plots.style import require
from dcips_jax.plots.sweeps import error_maps


def result(table: pl.DataFrame, measure: str | None = None) -> Figure:
    """Draw the table of any sweep or comparison.

    The numeric parameter with most values runs along x, the next gives lines, and the others give panels. In a
    comparison the estimators give the lines. Bands are two standard errors wide on each side. Where there are too
    many lines or panels, evenly spaced ones are shown.

    Two kinds of table get a map instead. A fine grid of U and L for one setting is drawn by `error_maps`, and a
    comparison of named scenarios by `relative_mse` or `coverage`.

    Args:
        table: The `table` of a result of `sweep`, `compare` or `load`.
        measure: The column to draw, which may be any that has a standard error. The default is `mse` for a sweep,
            and `relative_mse` for a comparison.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If the table is of another kind, or has no such measure.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.sweep(upper=[1, 3, 10], lower=[1, 3], repetitions=20).table
        >>> (axes,) = dc.plots.result(table, "bias").axes
        >>> axes.get_xlabel(), axes.get_ylabel(), len(axes.lines)
        ('upper', 'bias', 2)
    """
    require(table, "mse", "mse_se")
    if "estimator" in table.columns and "coverage" in table.columns:
        return _comparison(table, measure)
    return _sweep(table, measure)


def _sweep(table: pl.DataFrame, measure: str | None) -> Figure:
    varying = _varying_parameters(table, first_result="mean")
    column = _check_measure(table, measure or "mse")

    if measure is None and varying == ["upper", "lower"]:
        is_fine = all(table[name].n_unique() > MOST_LINES for name in varying)
        suits_log_scale = (table["mse"] > 0).all()
        if is_fine and suits_log_scale:
            return error_maps(table)

    if not varying:
        unnamed = table.with_columns(setting=pl.lit(""))
        return draw_curves(unnamed, column, Arrangement(x="setting", lines=None, panels=[]))

    x, *others = _best_for_x_first(table, varying)
    lines = others[0] if others else None
    return draw_curves(table, column, Arrangement(x=x, lines=lines, panels=others[1:]))


def _comparison(table: pl.DataFrame, measure: str | None) -> Figure:
    varying = _varying_parameters(table, first_result="bias")
    column = _check_measure(table, measure or "relative_mse")

    factors = [name for name in varying if name not in ("scenario", "estimator")]
    factors_tell_rows_apart = table.select(*factors, "estimator").is_unique().all()
    if factors and factors_tell_rows_apart:
        x, *others = _best_for_x_first(table, factors)
        return draw_curves(table, column, Arrangement(x=x, lines="estimator", panels=others))

    has_scenarios = table["scenario"].n_unique() > 1
    if has_scenarios and column == "relative_mse":
        return relative_mse(table)
    if has_scenarios and column == "coverage":
        return coverage(table)

    lines = "scenario" if has_scenarios else None
    return draw_curves(table, column, Arrangement(x="estimator", lines=lines, panels=[]))


def _varying_parameters(table: pl.DataFrame, first_result: str) -> list[str]:
    """Return the parameters that have several values. Parameters are the columns before `first_result`."""
    require(table, first_result)
    parameters = table.columns[: table.columns.index(first_result)]
    return [name for name in parameters if name != "held_out" and table[name].n_unique() > 1]


def _check_measure(table: pl.DataFrame, measure: str) -> str:
    with_standard_error = [name for name in table.columns if f"{name}_se" in table.columns]
    return check_choice("measure", measure, with_standard_error)


def _best_for_x_first(table: pl.DataFrame, names: list[str]) -> list[str]:
    """Sort parameters so that quantities come before names, and within each kind those with more values."""

    def merit(name: str) -> tuple[bool, int]:
        return is_quantity(table[name]), table[name].n_unique()

    return sorted(names, key=merit, reverse=True)
