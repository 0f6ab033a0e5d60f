"""The MSE, the squared bias and the variance of each estimator along each factor."""

import math

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from dcips_jax.errors import InputError
from dcips_jax.plots import arranging, curves, lines, scales, thinning, varying
from dcips_jax.plots.arranging import Arrangement, Choices
from dcips_jax.plots.frames import as_frame
from dcips_jax.plots.panels import LONGEST_ON_PAGE, Layout, Place, make_panels, width_on_page
from dcips_jax.plots.results import status_notes
from dcips_jax.plots.scales import XAxis
from dcips_jax.plots.sweeps import CLEAR_STANDARD_ERRORS
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.results.summaries import axes_of
from dcips_jax.tables.short_labels import Namer

_MOST_CELLS = 12
_MOST_ACROSS = 5  # Further columns of panels go below these.
_MOST_COLUMNS = 10
_PANEL_HEIGHT = 1.45  # Inches.
_LOW_PANEL_HEIGHT = 1.1  # If some columns are below others.
_LEAST_SHARE = 1e-6  # Of the least MSE. No axis reaches down for a smaller part of it.
_CELL = "cell of the grid"  # A column that is added.


def decomposition(result: object) -> Figure:
    """Draw the MSE, the squared bias and the variance, each in a row of panels, with a column for each factor.

    Each estimator of a comparison has a line, and so has each cell of a sweep. Bands are two standard errors wide on
    each side, and a cross marks a value that is not `reliable`. A squared bias is faint where the bias is within three
    standard errors of zero, and its axis does not reach down for such noise.

    A study that varies one factor at a time has a column for each, with its own x axis. In any other, the numeric
    factor with most values runs along x, or else the names do, and each combination of the rest has a column. Nothing
    is averaged. The figure is as wide as a page, and its lines can be told apart in grey.

    Args:
        result: A result of `compare`, `sweep`, `search`, `tune` or `population_moments`, or its table as a polars or
            pandas frame.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file, and a notebook shows it as a picture.

    Raises:
        InputError: If the table lacks `mse` or `bias`, or needs lines for over 12 cells or 30 estimators, or over 10
            columns of panels.

    Example:
        >>> import dcips_jax as dc
        >>> result = dc.compare({"environment": {"feature_noise": [0.5, 1]}}, estimators=["snips"], repetitions=20)
        >>> figure = dc.plots.decomposition(result)
        >>> [axes.get_ylabel() for axes in figure.axes], figure.axes[-1].get_xlabel()
        (['MSE', 'Squared bias', 'Variance'], 'feature_noise')
    """
    parameters = list(axes_of(result.study)) if isinstance(result, Result) else ["upper", "lower"]
    table, arrangement = _arrange(as_frame(result, "mse", "bias"), parameters)
    parts = _parts(table)
    combinations = thinning.combinations(table, arrangement.columns)
    _check_size(table, arrangement, len(combinations))

    namer = Namer()
    by_column = thinning.by_combination(table, arrangement.columns)
    across, x_axes = _x_axes(table, [by_column[each] for each in combinations], arrangement, namer)

    def place(part: int, column: int) -> Place:
        return len(parts) * (column // across) + part, column % across

    tops = {place(0, column): each for column, each in enumerate(combinations)}
    titles, _ = curves.panel_labels(tops, arrangement._replace(is_wrapped=True), namer)
    levels = thinning.levels(table[arrangement.lines]) if arrangement.lines else [None]
    looks = lines.looks(levels)
    legend = lines.legend(arrangement.lines, looks, namer, LONGEST_ON_PAGE, x_axes)

    lowest = {name: _lowest(rows) for name, rows in parts.items()}
    names = {place(part, column): name for column in range(len(x_axes)) for part, name in enumerate(parts)}
    layout = Layout(
        places=sorted(names),
        titles=titles,
        row_labels={},
        x_labels={place(len(parts) - 1, column): axis.name for column, axis in enumerate(x_axes)},
        y_labels={(row, column): name for (row, column), name in names.items() if column == 0},
        upright_ticks=[axis.upright_ticks for axis in x_axes],
        legend=legend,
        notes=[*namer.notes, *_notes(parts, lowest), *status_notes(table), *curves.repeat_notes(table, arrangement)],
        height_on_page=_PANEL_HEIGHT if across == len(x_axes) else _LOW_PANEL_HEIGHT,
    )
    figure, panels = make_panels(layout)

    for part, (name, rows) in enumerate(parts.items()):
        by_column = thinning.by_combination(rows, arrangement.columns)
        for column, each in enumerate(combinations):
            lines.draw_lines(panels[place(part, column)], by_column[each], x_axes[column], arrangement.lines, looks)
        scales.share_y([panels[each] for each in panels if names[each] == name], lowest[name])
    for column, axis in enumerate(x_axes):
        scales.share_x([panels[place(part, column)] for part in range(len(parts))], axis)
    return figure


def _arrange(table: pl.DataFrame, parameters: list[str]) -> tuple[pl.DataFrame, Arrangement]:
    """The estimator and its parameters give the lines. One other factor runs along x, and the rest give columns."""
    candidates = arranging.possible_factors(table, "mse")
    table = arranging.with_null_factors(table, candidates.names)
    table, candidates, choices = varying.place_factors(table, candidates, Choices(None, None, rows=[], columns=[]))

    # Named scenarios that each set factors of their own make no grid, so their names tell them apart.
    if {"scenario", "estimator"} <= set(table.columns):
        shared = [name for name in candidates.leading if not table[name].has_nulls()]
        table = arranging.with_bare_scenarios(table, shared)

    factors = arranging.needed_factors(table, candidates, choices.names)
    of_lines = [name for name in factors if name in ("estimator", *parameters)]
    if not of_lines and "estimator" in candidates.names and table["estimator"].n_unique() == 1:
        of_lines = ["estimator"]

    # A sweep of one setting has nothing else for x.
    is_one_setting = choices.x is None and set(factors) <= set(of_lines)
    if is_one_setting and of_lines and "estimator" not in of_lines:
        choices = choices._replace(x=max(of_lines, key=lambda name: table[name].n_unique()))
        of_lines.remove(str(choices.x))

    if of_lines == ["estimator"]:
        choices = choices._replace(lines="estimator")
    elif of_lines:
        table = table.with_columns(_cell_names(table, of_lines))
        choices = choices._replace(lines=_CELL)

    placed = arranging.arrange(table, candidates, choices)
    if placed.lines not in (None, "estimator", _CELL):
        table = table.with_columns(_cell_names(table, [str(placed.lines)]))
        placed = placed._replace(lines=_CELL)
    x = "estimator" if placed.x is None and placed.lines == "estimator" else placed.x
    return table, Arrangement(x=x, lines=placed.lines, rows=[], columns=[*placed.rows, *placed.columns])


def _cell_names(table: pl.DataFrame, factors: list[str]) -> pl.Series:
    """For each row, a name such as "upper = 10, lower = 2"."""
    entries = [f"{name} = " + arranging.as_texts(table[name]) for name in factors]
    return pl.select(pl.concat_str(entries, separator=", ").alias(_CELL)).to_series()


def _check_size(table: pl.DataFrame, arrangement: Arrangement, columns: int) -> None:
    count = table[arrangement.lines].n_unique() if arrangement.lines else 1
    most = thinning.MOST_NAMED_LINES if arrangement.lines == "estimator" else _MOST_CELLS
    if count > most:
        kind = "estimators" if arrangement.lines == "estimator" else f"cells, such as {table[_CELL][0]!r},"
        raise InputError(f"The table has {count:,} {kind} and each would be a line; filter it to {most} or fewer.")
    if columns > _MOST_COLUMNS:
        raise InputError(
            f"The table has {columns:,} values of {' x '.join(arrangement.columns)}, and each would be a column of "
            f"panels; filter it to {_MOST_COLUMNS} or fewer, or draw one measure with plots.result."
        )


def _parts(table: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """The points of each row of panels. Where the table has no variance, it is the MSE less the squared bias."""
    size = pl.col("bias").cast(float).abs()
    error = (pl.col("bias_se") if "bias_se" in table.columns else pl.lit(None)).cast(float).fill_nan(None)
    margin = lines.BAND_STANDARD_ERRORS * error
    squared_bias = lines.with_points(table, "bias").with_columns(
        (size**2).alias(lines.Y),
        ((size - margin).clip(0) ** 2).alias(lines.LOW),
        ((size + margin) ** 2).alias(lines.HIGH),
        (size < CLEAR_STANDARD_ERRORS * error).fill_null(False).alias(lines.IS_FAINT),
    )

    is_a_parameter = "variance" in table.columns and "variance_se" not in table.columns
    name = "measured_variance" if is_a_parameter else "variance"
    variance = (pl.col("mse") - size**2).clip(0)
    if name in table.columns:
        variance = pl.col(name).cast(float).fill_nan(None).fill_null(variance)
    return {
        "MSE": lines.with_points(table, "mse"),
        "Squared bias": squared_bias,
        "Variance": lines.with_points(table.with_columns(variance.alias(name)), name),
    }


def _lowest(rows: pl.DataFrame) -> float | None:
    """The least value that a part's log axis must show, if it has any above zero. Of noise, that is its band's top."""
    values = np.where(rows[lines.IS_FAINT], rows[lines.HIGH], rows[lines.Y])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) == 0:
        return None

    errors = rows["mse"].cast(float).to_numpy()
    notable = values[values >= _LEAST_SHARE * np.min(errors, where=errors > 0, initial=np.inf)]
    return float(notable.min() if len(notable) else values.max())


def _x_axes(
    table: pl.DataFrame, columns: list[pl.DataFrame], arrangement: Arrangement, namer: Namer
) -> tuple[int, list[XAxis]]:
    """How many columns go across the page, and the axis of each. If their names need the room, half go below."""
    factors = [curves.x_factor(rows, arrangement) for rows in columns]
    is_varied = arrangement.x == varying.LEVEL
    rows_of = {name: table.filter(pl.col(varying.VARIED) == name) if is_varied else table for name in factors}
    name_counts = [rows[name].n_unique() for name, rows in rows_of.items() if name and not scales.has_scale(rows[name])]

    across = len(columns)
    if across > _MOST_ACROSS or max(name_counts, default=0) * scales.NAME_WIDTH > width_on_page(across):
        across = math.ceil(across / 2)

    room = width_on_page(across)
    most_names = int(room / scales.NAME_WIDTH)
    x_axes = {name: scales.x_axis(rows, name, namer, room, most_names) for name, rows in rows_of.items()}
    return across, [x_axes[name] for name in factors]


def _notes(parts: dict[str, pl.DataFrame], lowest: dict[str, float | None]) -> list[str]:
    notes = []
    if parts["Squared bias"][lines.IS_FAINT].any():
        notes.append(
            f"A faint squared bias may be noise alone: the bias is within {CLEAR_STANDARD_ERRORS} standard errors of "
            "zero. Such a point may lie below the axis."
        )

    for name, rows in parts.items():
        measure = f"the {name if name.isupper() else name.lower()}"
        notes += lines.missing_notes(rows, measure)
        below = rows.filter(~pl.col(lines.IS_FAINT), pl.col(lines.Y) < (lowest[name] or 0)).height
        if below:
            notes.append(f"In {below:,} of the table's {rows.height:,} rows, {measure} is zero or below its axis.")
    return notes + lines.cross_notes(parts["MSE"][lines.IS_UNRELIABLE])
