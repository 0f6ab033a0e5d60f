"""The figure of one log's evaluation."""

from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from dcips_jax.plots import decision, over_time
from dcips_jax.plots.style import (
    BLUE,
    GREEN,
    GREY,
    LOWER_LABEL,
    ORANGE,
    RED,
    UPPER_LABEL,
    Picture,
    as_surface,
    legend,
    literal,
    log_axes,
    open_frame,
)

# In inches.
_WIDTH = 12.9
_WEIGHTS_HEIGHT = 3.8


class WeightPanels(NamedTuple):
    """The tables behind the panels for one target."""

    table: pl.DataFrame  # A row for each estimator.
    capped: pl.DataFrame  # The estimate and its interval along U, without a floor.
    clipped: pl.DataFrame  # The same, with the floor of dcips.
    surface: pl.DataFrame  # The estimate over U and L.
    histogram: pl.DataFrame  # Of the positive weights.
    zeros: int  # How many weights are zero.


def overview(lifts: pl.DataFrame, by_period: pl.DataFrame | None, weights: WeightPanels, confidence: float) -> Figure:
    """Draw the lifts, any lifts by period, and then the estimate along U, its surface over (U, L), and the weights."""
    heights = [decision.height(lifts), _WEIGHTS_HEIGHT]
    if by_period is not None:
        heights.insert(1, over_time.height(by_period))
    figure = Picture(figsize=(_WIDTH, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).ravel()

    decision.draw_lifts(rows[0], lifts, confidence)
    if by_period is not None:
        over_time.draw_over_time(rows[1], by_period)
    _draw_weights(rows[-1], weights)
    return figure


def _draw_weights(figure: SubFigure, weights: WeightPanels) -> None:
    left, middle, right = figure.subplots(1, 3)
    for axes in (left, middle, right):
        open_frame(axes)

    table = weights.table
    if "target" in table.columns:
        title = f"{table['target'][0]}, on {table['metric'][0]}"
        figure.suptitle(literal(title), fontsize=10)

    dcips = table.filter(estimator="dcips")
    upper = dcips["upper"].item()
    lower = dcips["lower"].item()

    _draw_paths(left, weights, lower)
    _draw_surface(middle, weights.surface, upper, lower)
    _draw_histogram(right, weights, upper, lower)


def _draw_paths(axes: Axes, weights: WeightPanels, lower: float) -> None:
    _draw_path(axes, weights.capped, "cIPS", BLUE)
    if np.isfinite(lower):
        _draw_path(axes, weights.clipped, f"dcIPS, $L$ = {lower:.3g}", ORANGE)

    auto = weights.table.filter(estimator="auto").row(0, named=True)
    axes.axhline(auto["estimate"], color=GREEN, linestyle="--", label="auto, with its interval")
    for end in (auto["ci_low"], auto["ci_high"]):
        if end is not None:
            axes.axhline(end, color=GREEN, linestyle=":", linewidth=1)

    log_axes(axes, xlabel=UPPER_LABEL, ylabel="Estimate")
    legend(axes)


def _draw_path(axes: Axes, path: pl.DataFrame, label: str, colour: str) -> None:
    axes.plot(path["upper"], path["estimate"], color=colour, label=label)
    axes.fill_between(path["upper"], path["ci_low"], path["ci_high"], color=colour, alpha=0.2, linewidth=0)


def _draw_surface(axes: Axes, table: pl.DataFrame, upper: float, lower: float) -> None:
    uppers, lowers, estimates = as_surface(table, "estimate")
    mesh = axes.pcolormesh(uppers, lowers, estimates, shading="gouraud", rasterized=True)
    axes.figure.colorbar(mesh, label="dcIPS")

    # A constant beyond the surface, such as inf, is marked on its edge.
    axes.plot(
        min(upper, uppers[-1]),
        min(lower, lowers[-1]),
        "*",
        color=RED,
        markeredgecolor="white",
        markersize=13,
        clip_on=False,
        label=f"$U$ = {upper:.3g}, $L$ = {lower:.3g}",
    )

    log_axes(axes, "xy", xlabel=UPPER_LABEL, ylabel=LOWER_LABEL)
    axes.set_xlim(uppers[0], uppers[-1])
    axes.set_ylim(lowers[0], lowers[-1])
    legend(axes, frameon=True, loc="upper left")


def _draw_histogram(axes: Axes, weights: WeightPanels, upper: float, lower: float) -> None:
    histogram = weights.histogram
    edges = np.append(histogram["low"], histogram["high"][-1])
    # The outline keeps a narrow bar in sight, as when all the weights are equal.
    axes.stairs(histogram["count"], edges, fill=True, facecolor=GREY, edgecolor=GREY, linewidth=1.5)

    has_floor = np.isfinite(lower)
    has_cap = np.isfinite(upper)
    if has_floor:
        axes.axvline(1 / lower, color=ORANGE, label=f"Floor $1/L$ = {1 / lower:.3g}")
    if has_cap:
        axes.axvline(upper, color=BLUE, label=f"Cap $U$ = {upper:.3g}")

    x_label = "Weight"
    if weights.zeros:
        x_label += f" ({weights.zeros:,} more are zero)"

    axes.set_yscale("symlog")
    log_axes(axes, xlabel=x_label, ylabel="Count")
    if has_floor or has_cap:
        legend(axes, frameon=True)
