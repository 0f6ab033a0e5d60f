"""Figures of soft clipping and of the search for constants."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from dcips_jax.plots.style import BLUE, GREEN, GREY, LOWER, ORANGE, PURPLE, UPPER, canvas, legend, log_axes
from dcips_jax.plots.sweeps import draw_mse_map, mark_optimum


def soft_curves(table: pl.DataFrame) -> Figure:
    variants = table.partition_by("variant", maintain_order=True)
    figure, panels = canvas(len(variants), size=(3.4, 3.3), sharey=True)
    for axes, variant in zip(panels, variants, strict=True):
        for curve in variant.partition_by("temperature", maintain_order=True):
            axes.plot(curve["weight"], curve["soft"], label=f"$T$ = {curve['temperature'][0]:g}")
        axes.plot(curve["weight"], curve["hard"], color="black", linestyle="--", linewidth=1, label="Hard clip")
        log_axes(axes, "xy", title=variant["variant"][0], xlabel="Weight $w$")
    panels[0].set_ylabel("Clipped weight")
    legend(panels[0])
    return figure


def temperature_error(table: pl.DataFrame) -> Figure:
    figure, (left, right) = canvas(2, size=(4.6, 3.6))
    for curve in table.partition_by("variant", maintain_order=True):
        left.plot(curve["temperature"], curve["estimate_error"], "o-", markersize=3, label=curve["variant"][0])
        right.plot(curve["temperature"], curve["lower_error"], "o-", markersize=3)
    log_axes(left, "xy", xlabel="Temperature", ylabel="Largest error of the estimate")
    log_axes(right, "xy", xlabel="Temperature, held fixed", ylabel="Largest relative error of $L$")
    legend(left)
    return figure


def best_lower(table: pl.DataFrame) -> Figure:
    figure, (axes,) = canvas()
    axes.plot(table["upper"], table["upper"], color=ORANGE, label="The paper's $L = U$")
    axes.plot(table["upper"], table["zero_bias_lower"], color=GREEN, label="Search: zero bias")
    axes.plot(table["upper"], table["least_mse_lower"], color=PURPLE, label="Search: least MSE")
    roots = table.gather_every(3)
    axes.plot(
        roots["upper"],
        roots["brent_lower"],
        "o",
        color="black",
        markersize=4,
        fillstyle="none",
        label="Brent's root",
    )
    rootless = table.filter(pl.col("zero_bias_lower").is_null())["upper"].to_numpy()
    axes.axvspan(rootless.min(), rootless.max(), color=GREY, alpha=0.2, linewidth=0, label="No $L$ cancels the bias")
    log_axes(axes, "xy", xlabel=UPPER, ylabel=LOWER)
    legend(axes, loc="upper left", frameon=True)
    return figure


def searched_mse(table: pl.DataFrame) -> Figure:
    figure, (axes,) = canvas()
    curves = {
        "cips": ("cIPS", BLUE, "-"),
        "equal": ("$L = U$", ORANGE, "-"),
        "zero_bias": ("$L$ searched for zero bias", GREEN, "-"),
        "least_mse": ("$L$ searched for least MSE", PURPLE, "--"),
    }
    for column, (label, colour, style) in curves.items():
        axes.plot(table["upper"], table[column], color=colour, linestyle=style, label=label)
    log_axes(axes, "xy", xlabel=UPPER, ylabel="MSE")
    legend(axes)
    return figure


def paths(table: pl.DataFrame) -> Figure:
    """Rows with a `step` are the optimiser's; the others are the map."""
    figure, (axes,) = canvas(size=(5.6, 4.4))
    cells, steps = table.filter(pl.col("step").is_null()), table.drop_nulls("step")
    draw_mse_map(axes, cells)
    for path in steps.partition_by("row", maintain_order=True):
        axes.plot(path["upper"], path["lower"], color="black", linewidth=0.8, alpha=0.7)
    starts = steps.filter(pl.col("step") == 0)
    axes.plot(starts["upper"], starts["lower"], "o", color="white", markeredgecolor="black", label="Starts")
    mark_optimum(axes, cells)
    limits = 1, np.max(cells["upper"].to_numpy())
    log_axes(axes, "xy", xlabel=UPPER, ylabel=LOWER, xlim=limits, ylim=limits)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure
