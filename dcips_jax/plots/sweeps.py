"""Figures of one setting's table from `sweep` or `population_moments`."""

from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

from dcips_jax.errors import InputError
from dcips_jax.plots.frames import as_frame
from dcips_jax.plots.style import (
    BLUE,
    GREY,
    LOWER_LABEL,
    ORANGE,
    RED,
    UPPER_LABEL,
    Surface,
    as_surface,
    canvas,
    cross_out,
    finite_cells,
    legend,
    log_axes,
)
from dcips_jax.studies.results import marks

_UNRELIABLE_LABEL = "Too few logs to be reliable"
_CONSTANT_LABEL = "Clipping constant $U$ (and $L = U$ for dcIPS)"
_HATCH = "///"
_THEORY_POINTS = 20  # About this many are marked along each curve.
CLEAR_STANDARD_ERRORS = 3


class _ClipPath(NamedTuple):
    """The rows of a grid that belong to one estimator, in order of U."""

    name: str
    colour: str
    rows: pl.DataFrame


def estimates(table: pl.DataFrame, theory: pl.DataFrame | None = None) -> Figure:
    """Draw the paper's Figure 1a: the mean estimate along U, for cIPS and for dcIPS at L = U.

    Bands are one standard error wide on each side. Level lines mark the true values of both policies.

    Args:
        table: One setting's table from `sweep` or `population_moments`. The curve of cIPS needs several values of
            `upper` with `lower` = inf, and that of dcIPS several with `lower` = `upper`.
        theory: A table like it from `population_moments`, whose values are marked as circles.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If the table holds several settings, or neither curve.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.sweep(upper="1,3,10", lower="1,3,10,inf", repetitions=20).table
        >>> figure = dc.plots.estimates(table)
        >>> [line.get_label() for line in figure.axes[0].lines]
        ['cIPS', 'dcIPS', 'True target reward', 'Logging reward']
    """
    table = _one_setting(table)
    figure, (axes,) = canvas()

    for name, colour, rows in _paths(table):
        # Where the table has no standard error of the mean, that of the bias stands in for it.
        error_column = "mean_se" if "mean_se" in rows.columns else "bias_se"
        low = rows["mean"] - rows[error_column]
        high = rows["mean"] + rows[error_column]

        axes.plot(rows["upper"], rows["mean"], color=colour, label=name)
        axes.fill_between(rows["upper"], low, high, color=colour, alpha=0.25, linewidth=0)

    axes.axhline(table["target_value"][0], color=RED, linestyle="--", label="True target reward")
    axes.axhline(table["logging_value"][0], color=GREY, linestyle=":", label="Logging reward")
    if theory is not None:
        _mark_theory(axes, theory, "mean")
    _cross_out_unreliable(axes, table, "mean")

    log_axes(axes, xlabel=_CONSTANT_LABEL, ylabel="Reward estimate")
    legend(axes, loc="lower right")
    return figure


def mse(table: pl.DataFrame, theory: pl.DataFrame | None = None) -> Figure:
    """Draw the paper's Figure 1b: MSE (solid), variance (dashed) and squared bias (dotted) along U.

    Each is drawn for cIPS, and for dcIPS at L = U.

    Args:
        table: One setting's table from `sweep` or `population_moments`. The curves of cIPS need several values of
            `upper` with `lower` = inf, and those of dcIPS several with `lower` = `upper`.
        theory: A table like it from `population_moments`, whose MSEs are marked as circles.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If the table holds several settings, or the curves of neither estimator.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.sweep(upper="1,3,10", lower="inf", repetitions=20).table
        >>> figure = dc.plots.mse(table)
        >>> [line.get_label() for line in figure.axes[0].lines]
        ['cIPS MSE', 'cIPS variance', 'cIPS squared bias']
    """
    table = _one_setting(table)
    figure, (axes,) = canvas()

    for name, colour, rows in _paths(table):
        axes.plot(rows["upper"], rows["mse"], color=colour, label=f"{name} MSE")
        axes.plot(rows["upper"], rows["variance"], color=colour, linestyle="--", label=f"{name} variance")
        axes.plot(rows["upper"], rows["bias"] ** 2, color=colour, linestyle=":", label=f"{name} squared bias")
    if theory is not None:
        _mark_theory(axes, theory, "mse")
    _cross_out_unreliable(axes, table, "mse")

    # The squared bias falls towards zero, so the axis is cut below. Above, it leaves room for the legend.
    largest = float(np.max(table["mse"].to_numpy()))
    if largest > 0:
        axes.set_ylim(largest / 1e3, largest * 12)
    log_axes(axes, "xy", xlabel=_CONSTANT_LABEL, ylabel="Squared error")

    # Each estimator has a column of the legend, and the marks go under the first.
    handles, _ = axes.get_legend_handles_labels()
    first_column = handles[:3] + handles[6:]
    second_column = handles[3:6]
    legend(axes, handles=first_column + second_column, ncols=2, loc="upper right", fontsize=8)
    return figure


def error_maps(table: pl.DataFrame) -> Figure:
    """Draw maps of the bias and of the MSE over (U, L), with the curve of zero bias and the cell of least MSE.

    The curve is left out at any U where noise hides whether the bias changes sign at all. Unreliable cells are hatched.

    Args:
        table: One setting's table from `sweep` or `population_moments`, with at least two finite values each of
            `upper` and `lower`.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If the table holds several settings, or too small a grid.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.sweep(upper="1,3,10", lower="1,3,10,inf", repetitions=20).table
        >>> figure = dc.plots.error_maps(table)
        >>> [colour_bar.get_ylabel() for colour_bar in figure.axes[2:]]
        ['Bias', 'MSE']
    """
    table = _one_setting(table)
    figure, (left, right) = canvas(2, size=(5.0, 4.0))

    uppers, lowers, bias = _checked_surface(table, "bias")
    mesh = left.pcolormesh(uppers, lowers, bias, cmap="RdBu_r", norm=CenteredNorm(), shading="gouraud", rasterized=True)
    figure.colorbar(mesh, label="Bias")
    draw_mse_map(right, table)

    known_bias = _where_zero_is_known(table, bias)
    for axes in (left, right):
        if (known_bias < 0).any() and (known_bias > 0).any():
            axes.contour(uppers, lowers, known_bias, levels=[0], colors="black", linewidths=1.2)
            # A contour has no entry in a legend, so an empty line stands in for it.
            axes.plot([], [], color="black", linewidth=1.2, label="Zero bias, where it is known")

        axes.plot(
            uppers,
            uppers,
            color="black",
            linestyle=":",
            linewidth=1,
            label="$L = U$",
            scalex=False,
            scaley=False,
        )
        _hatch_unreliable(axes, table)
        mark_optimum(axes, table)

        log_axes(axes, "xy", xlabel=UPPER_LABEL, ylabel=LOWER_LABEL)
        axes.set_xlim(uppers[0], uppers[-1])
        axes.set_ylim(lowers[0], lowers[-1])

    legend(left, loc="upper left", frameon=True)
    return figure


def _where_zero_is_known(table: pl.DataFrame, bias: np.ndarray) -> np.ndarray:
    """The bias, shaped (lowers, uppers), with NaN for each U at which its sign is in doubt at either end of L.

    At a large U and L the bias is tiny, and noise alone would decide where the curve goes, and whether there is one.
    """
    if "bias_se" not in table.columns:
        return bias
    errors = as_surface(table, "bias_se").values
    is_clear = np.abs(bias) > CLEAR_STANDARD_ERRORS * errors
    return np.where(is_clear[0] & is_clear[-1], bias, np.nan)


def draw_mse_map(axes: Axes, table: pl.DataFrame) -> None:
    """Colour the panel by the MSE over (U, L), and put a colour bar beside it."""
    uppers, lowers, errors = _checked_surface(table, "mse")
    mesh = axes.pcolormesh(uppers, lowers, errors, cmap="YlGnBu", norm=LogNorm(), shading="gouraud", rasterized=True)
    axes.figure.colorbar(mesh, label="MSE")


def mark_optimum(axes: Axes, table: pl.DataFrame) -> None:
    """Put a star on the finite cell of least MSE."""
    best = finite_cells(table).sort("mse").row(0, named=True)
    label = f"Least MSE on the grid: {best['mse']:.3g} at ({best['upper']:.3g}, {best['lower']:.3g})"
    if best.get("reliable") is False:
        label += ", unreliable"

    axes.plot(
        best["upper"],
        best["lower"],
        "*",
        color=RED,
        label=label,
        markersize=13,
        markeredgecolor="white",
        clip_on=False,
        zorder=5,
    )


def _hatch_unreliable(axes: Axes, table: pl.DataFrame) -> None:
    uppers, lowers, is_unreliable = as_surface(table.with_columns(mse=marks.is_unreliable(table).cast(float)), "mse")
    if is_unreliable.any():
        axes.contourf(uppers, lowers, is_unreliable, levels=[0.5, 2], colors="none", hatches=[_HATCH])
        axes.fill([], [], fill=False, hatch=_HATCH, linewidth=0, label=_UNRELIABLE_LABEL)  # For the legend.


def _cross_out_unreliable(axes: Axes, table: pl.DataFrame, column: str) -> None:
    points = pl.concat(path.rows for path in _paths(table))
    points = points.filter(marks.is_unreliable(points))
    cross_out(axes, points["upper"].to_numpy(), points[column].to_numpy(), _UNRELIABLE_LABEL)


def _one_setting(given: object) -> pl.DataFrame:
    table = as_frame(given, "upper", "lower", "mse")
    if table.select("upper", "lower").is_duplicated().any():
        raise InputError("The table holds several settings; filter it to one before plotting.")
    return table


def _checked_surface(table: pl.DataFrame, column: str) -> Surface:
    surface = as_surface(table, column)
    if min(surface.values.shape) < 2:
        raise InputError("A map needs at least two finite values of upper and of lower; sweep a larger grid.")
    return surface


def _paths(table: pl.DataFrame) -> list[_ClipPath]:
    """Return the paths of cIPS and of dcIPS at L = U, where the grid has at least two points of them."""
    capped = table.filter(pl.col("upper").is_finite()).sort("upper")
    without_floor = capped.filter(pl.col("lower").is_infinite())
    diagonal = capped.filter(pl.col("lower") == pl.col("upper"))

    paths = []
    if len(without_floor) > 1:
        paths.append(_ClipPath(name="cIPS", colour=BLUE, rows=without_floor))
    if len(diagonal) > 1:
        paths.append(_ClipPath(name="dcIPS", colour=ORANGE, rows=diagonal))

    if not paths:
        raise InputError("A curve needs several values of upper with lower = inf or lower = upper; add them.")
    return paths


def _mark_theory(axes: Axes, theory: pl.DataFrame, column: str) -> None:
    thinned = []
    for path in _paths(_one_setting(theory)):
        step = max(len(path.rows) // _THEORY_POINTS, 1)
        thinned.append(path.rows.gather_every(step))
    points = pl.concat(thinned)

    axes.plot(points["upper"], points[column], "o", color="black", markersize=3.5, fillstyle="none", label="Theory")
