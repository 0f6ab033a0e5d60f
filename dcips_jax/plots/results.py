"""Choose the figure for any result, from the factors that vary in it."""

import polars as pl
from matplotlib.figure import Figure

from dcips_jax.errors import InputError, check_choice
from dcips_jax.plots import arranging, varying
from dcips_jax.plots.arranging import Names
from dcips_jax.plots.comparison import coverage, relative_mse
from dcips_jax.plots.curves import draw_curves
from dcips_jax.plots.frames import as_frame
from dcips_jax.plots.sweeps import error_maps
from dcips_jax.plots.thinning import MOST_LINES
from dcips_jax.studies.results import varied

_HEAT_MAPS = {"relative_mse": relative_mse, "coverage": coverage}


def result(
    table: object,
    measure: str | None = None,
    *,
    x: str | None = None,
    lines: str | None = None,
    rows: Names = None,
    columns: Names = None,
) -> Figure:
    """Draw the table or the summary of any sweep, comparison, search or tuning.

    A factor is a column that tells the rows apart. Unless you choose, the numeric one with most values runs along x,
    the next gives the lines, and the others give the rows and the columns of a grid of panels. In a comparison the
    estimators give the lines. Bands are two standard errors wide on each side, and a cross marks a value that is
    not `reliable`. A study that varies one factor at a time has a column of panels for each, with its own x axis.

    Panels share an axis unless their ranges have nothing in common. Each then shows its own numbers.

    Where there are too many lines, evenly spaced ones are shown, with the best of each panel. Notes at the foot say
    what is left out, and spell out long labels. `figure.supxlabel("")` removes them.

    If you choose no factor, two kinds of table get a map instead. A fine grid of U and L for one setting is drawn by
    `error_maps`, and a comparison of named scenarios by `relative_mse` or `coverage`.

    Args:
        table: A result, or a polars or pandas frame such as its `table` or its `summary()`.
        measure: The column to draw, which may be one that you computed. It gets bands if a column of its name and
            `_se` exists. The default is `relative_mse` if the table has it, `lower` for a search, and otherwise `mse`.
        x: The column for the x axis.
        lines: The column whose values each get a line.
        rows: The column, or a list of columns, whose values each get a row of panels.
        columns: Likewise, for the columns of panels.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file, and a notebook shows it as a picture.

    Raises:
        InputError: If the table has no such column.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.sweep(upper=[1, 3, 10], lower=[1, 3], repetitions=20).table
        >>> (axes,) = dc.plots.result(table, "bias").axes
        >>> axes.get_xlabel(), axes.get_ylabel(), len(axes.lines)
        ('upper', 'bias', 2)
        >>> len(dc.plots.result(table, x="lower", columns="upper").axes)
        3
    """
    frame = as_frame(table)
    choices = arranging.check_choices(frame, x, lines, rows, columns)
    column = _check_measure(frame, measure)
    if column in choices.names:
        raise InputError(f"{column} is the measure, so it cannot also be x, lines, rows or columns; give a measure.")

    candidates = arranging.possible_factors(frame, column)
    frame = arranging.with_null_factors(frame, [*candidates.names, *choices.names])
    frame = frame.with_columns(pl.col(column).cast(float))

    if not choices.names and not varied.factors(frame):
        is_comparison = {"scenario", "estimator", "effective_sample_size"} <= set(frame.columns)
        if is_comparison and column in _HEAT_MAPS and _lists_scenarios(frame, candidates.leading):
            return _HEAT_MAPS[column](frame)
        if measure is None and _is_fine_grid(frame, candidates):
            return error_maps(frame)

    notes = [*status_notes(frame), *_band_notes(frame, column)]
    frame, candidates, choices = varying.place_factors(frame, candidates, choices)
    if {"scenario", "estimator"} <= set(frame.columns) and "scenario" not in choices.names:
        frame = arranging.with_bare_scenarios(frame, candidates.leading)
    return draw_curves(frame, column, arranging.arrange(frame, candidates, choices), notes)


def _check_measure(table: pl.DataFrame, measure: str | None) -> str:
    numeric = [name for name, kind in table.schema.items() if kind.is_numeric() or kind == pl.Boolean]
    if measure is not None:
        return check_choice("measure", measure, numeric)
    if "relative_mse" in numeric:
        return "relative_mse"

    is_search = {"upper", "lower", "status"} <= set(table.columns)
    if is_search and "lower" in numeric:
        return "lower"
    if "mse" not in numeric:
        raise InputError(f"The table has no column 'mse'; give the measure to draw, from: {', '.join(numeric)}.")
    return "mse"


def _lists_scenarios(table: pl.DataFrame, candidates: list[str]) -> bool:
    """Whether a comparison has several scenarios, which are no combinations of factors that they all share."""
    labels = [name for name in candidates if name not in ("scenario", "estimator")]
    varied = [name for name in labels if table[name].n_unique() > 1]
    is_factorial = bool(varied) and not any(table[name].has_nulls() for name in varied)
    has_one_row_a_cell = table.select("scenario", "estimator").is_unique().all()
    return table["scenario"].n_unique() > 1 and has_one_row_a_cell and not is_factorial


def _is_fine_grid(table: pl.DataFrame, candidates: arranging.Candidates) -> bool:
    if "bias" not in table.columns or arranging.needed_factors(table, candidates) != ["upper", "lower"]:
        return False
    sizes = [table[name].n_unique() for name in ("upper", "lower")]
    is_whole = table.height == sizes[0] * sizes[1]
    return is_whole and min(sizes) > MOST_LINES and bool((table["mse"].fill_nan(0) > 0).all())


def status_notes(table: pl.DataFrame) -> list[str]:
    """Say how many answers of a search or a tuning are not what was asked for."""
    if table.schema.get("status") != pl.String:
        return []

    notes = []
    for status, count in table["status"].value_counts(sort=True).rows():
        if status != "ok":
            notes.append(f"The status of {count:,} of the table's {table.height:,} rows is {status}.")
    return notes


def _band_notes(table: pl.DataFrame, measure: str) -> list[str]:
    if measure != "relative_mse" or not {"estimator", "relative_mse_se"} <= set(table.columns):
        return []
    return [
        "Every band includes the error in the MSE of IPS, so estimators whose bands overlap may still differ. "
        "To tell them apart, draw the measure mse, or read the result's pairs."
    ]
