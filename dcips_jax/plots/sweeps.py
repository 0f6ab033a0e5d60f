"""Figures of one setting's table from `sweep` or `population_moments`."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

from dcips_jax.errors import InputError
from dcips_jax.plots.style import BLUE, GREY, LOWER, ORANGE, RED, UPPER, as_matrix, canvas, legend, log_axes, require

_BOTH = "Clipping constant $U$ (and $L = U$ for dcIPS)"


def estimates(table: pl.DataFrame, theory: pl.DataFrame | None = None) -> Figure:
    """The paper's Figure 1a: mean estimates with standard error bands, for cIPS and for dcIPS at L = U."""
    figure, (axes,) = canvas()
    for name, colour, path in _paths(table):
        axes.plot(path["upper"], path["mean"], color=colour, label=name)
        error = path["mean_se" if "mean_se" in path.columns else "bias_se"]
        band = path["mean"] - error, path["mean"] + error
        axes.fill_between(path["upper"], *band, color=colour, alpha=0.25, linewidth=0)
    axes.axhline(table["target_value"][0], color=RED, linestyle="--", label="True target reward")
    axes.axhline(table["logging_value"][0], color=GREY, linestyle=":", label="Logging reward")
    _overlay(axes, theory, "mean")
    log_axes(axes, xlabel=_BOTH, ylabel="Reward estimate")
    legend(axes, loc="lower right")
    return figure


def mse(table: pl.DataFrame, theory: pl.DataFrame | None = None) -> Figure:
    """The paper's Figure 1b: MSE (solid), variance (dashed) and squared bias (dotted)."""
    figure, (axes,) = canvas()
    for name, colour, path in _paths(table):
        axes.plot(path["upper"], path["mse"], color=colour, label=f"{name} MSE")
        axes.plot(path["upper"], path["variance"], color=colour, linestyle="--", label=f"{name} variance")
        axes.plot(path["upper"], path["bias"] ** 2, color=colour, linestyle=":", label=f"{name} squared bias")
    _overlay(axes, theory, "mse")
    top = float(np.max(table["mse"].to_numpy()))
    if top > 0:
        axes.set_ylim(top / 1e3, top * 12)
    log_axes(axes, "xy", xlabel=_BOTH, ylabel="Squared error")
    lines = axes.get_legend_handles_labels()[0]
    legend(axes, handles=lines[:3] + lines[6:] + lines[3:6], ncols=2, loc="upper right", fontsize=8)
    return figure


def error_maps(table: pl.DataFrame) -> Figure:
    """Bias and MSE over (U, L), with the curve of zero bias and the cell of least MSE."""
    figure, (left, right) = canvas(2, size=(5.0, 4.0))
    upper, lower, bias = _grid(table, "bias")
    mesh = left.pcolormesh(upper, lower, bias, cmap="RdBu_r", norm=CenteredNorm(), shading="gouraud", rasterized=True)
    figure.colorbar(mesh, label="Bias")
    draw_mse_map(right, table)
    for axes in (left, right):
        if bias.min() < 0 < bias.max():
            axes.contour(upper, lower, bias, levels=[0], colors="black", linewidths=1.2)
            axes.plot([], [], color="black", linewidth=1.2, label="Zero bias")
        axes.plot(
            upper,
            upper,
            color="black",
            linestyle=":",
            linewidth=1,
            label="$L = U$",
            scalex=False,
            scaley=False,
        )
        mark_optimum(axes, table)
        log_axes(axes, "xy", xlabel=UPPER, ylabel=LOWER, xlim=upper[[0, -1]], ylim=lower[[0, -1]])
    legend(left, loc="upper left", frameon=True)
    return figure


def draw_mse_map(axes: Axes, table: pl.DataFrame) -> None:
    mesh = axes.pcolormesh(*_grid(table, "mse"), cmap="YlGnBu", norm=LogNorm(), shading="gouraud", rasterized=True)
    axes.figure.colorbar(mesh, label="MSE")


def mark_optimum(axes: Axes, table: pl.DataFrame) -> None:
    best = table.filter(pl.col("upper").is_finite(), pl.col("lower").is_finite()).sort("mse").row(0, named=True)
    label = f"Least MSE on the grid: {best['mse']:.3g} at ({best['upper']:.3g}, {best['lower']:.3g})"
    style = {"markersize": 13, "markeredgecolor": "white", "clip_on": False, "zorder": 5}
    axes.plot(best["upper"], best["lower"], "*", color=RED, label=label, **style)  # type: ignore[arg-type]


def _check_one_setting(table: pl.DataFrame) -> None:
    require(table, "upper", "lower", "mse")
    if table.select("upper", "lower").is_duplicated().any():
        raise InputError("The table holds several settings; filter it to one before plotting.")


def _grid(table: pl.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _check_one_setting(table)
    grid = as_matrix(table, column)
    if min(grid[2].shape) < 2:
        raise InputError("A map needs at least two finite values of upper and of lower; sweep a larger grid.")
    return grid


def _paths(table: pl.DataFrame) -> list[tuple[str, str, pl.DataFrame]]:
    _check_one_setting(table)
    table = table.filter(pl.col("upper").is_finite()).sort("upper")
    paths = [
        ("cIPS", BLUE, table.filter(pl.col("lower").is_infinite())),
        ("dcIPS", ORANGE, table.filter(pl.col("lower") == pl.col("upper"))),
    ]
    paths = [entry for entry in paths if len(entry[2]) > 1]
    if not paths:
        raise InputError("A curve needs several values of upper with lower = inf or lower = upper; add them.")
    return paths


def _overlay(axes: Axes, theory: pl.DataFrame | None, column: str) -> None:
    if theory is not None:
        points = pl.concat([path.gather_every(max(len(path) // 20, 1)) for *_, path in _paths(theory)])
        axes.plot(
            points["upper"],
            points[column],
            "o",
            color="black",
            markersize=3.5,
            fillstyle="none",
            label="Theory",
        )
