"""The figure of one log's evaluation."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from dcips_jax.plots import decision
from dcips_jax.plots.style import (
    BLUE,
    GREEN,
    GREY,
    LOWER,
    ORANGE,
    RED,
    UPPER,
    as_matrix,
    legend,
    literal,
    log_axes,
)


class WeightPanels(NamedTuple):
    """The tables behind the panels for one target."""

    table: pl.DataFrame
    capped: pl.DataFrame
    clipped: pl.DataFrame
    surface: pl.DataFrame
    histogram: pl.DataFrame
    zeros: int


def overview(lifts: pl.DataFrame, weights: WeightPanels, confidence: float) -> Figure:
    """The lifts; below them the estimate along U without and with the floor, the (U, L) surface, and the weights."""
    heights = decision.height(lifts), 3.8
    figure = Figure(figsize=(12.9, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    decision.draw_lifts(top, lifts, confidence)
    _draw_weights(bottom, weights)
    return figure


def _draw_weights(figure: Any, weights: WeightPanels) -> None:
    table, capped, clipped, surface, histogram, zeros = weights
    left, middle, right = figure.subplots(1, 3)
    for axes in (left, middle, right):
        axes.spines[["top", "right"]].set_visible(False)
    if "target" in table.columns:
        figure.suptitle(literal(f"{table['target'][0]}, on {table['metric'][0]}"), fontsize=10)
    chosen, auto = (table.row(by_predicate=pl.col("estimator") == name, named=True) for name in ("dcips", "auto"))
    upper, lower = chosen["upper"], chosen["lower"]
    curves = [("cIPS", BLUE, capped)] + [(f"dcIPS, $L$ = {lower:.3g}", ORANGE, clipped)] * bool(np.isfinite(lower))
    for name, colour, path in curves:
        left.plot(path["upper"], path["estimate"], color=colour, label=name)
        left.fill_between(path["upper"], path["ci_low"], path["ci_high"], color=colour, alpha=0.2, linewidth=0)
    left.axhline(auto["estimate"], color=GREEN, linestyle="--", label="auto, with its interval")
    for end in filter(lambda end: end is not None, (auto["ci_low"], auto["ci_high"])):
        left.axhline(end, color=GREEN, linestyle=":", linewidth=1)
    log_axes(left, xlabel=UPPER, ylabel="Estimate")
    legend(left)

    caps, floors, values = as_matrix(surface, "estimate")
    figure.colorbar(middle.pcolormesh(caps, floors, values, shading="gouraud", rasterized=True), label="dcIPS")
    place = min(upper, caps[-1]), min(lower, floors[-1])
    label = f"$U$ = {upper:.3g}, $L$ = {lower:.3g}"
    middle.plot(*place, "*", color=RED, markeredgecolor="white", markersize=13, clip_on=False, label=label)
    log_axes(middle, "xy", xlabel=UPPER, ylabel=LOWER, xlim=caps[[0, -1]], ylim=floors[[0, -1]])
    legend(middle, frameon=True, loc="upper left")

    right.stairs(histogram["count"], np.append(histogram["low"], histogram["high"][-1]), fill=True, color=GREY)
    for name, colour, constant, cut in (
        ("Floor $1/L$", ORANGE, lower, 1 / lower),
        ("Cap $U$", BLUE, upper, upper),
    ):
        if np.isfinite(constant):
            right.axvline(cut, color=colour, label=f"{name} = {cut:.3g}")
    right.set_yscale("symlog")
    log_axes(right, xlabel="Weight" + f" ({zeros:,} more are zero)" * bool(zeros), ylabel="Count")
    if np.isfinite([upper, lower]).any():
        legend(right, frameon=True)
