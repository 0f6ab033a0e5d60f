"""Figures of a table from `compare`."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.colors import LogNorm, TwoSlopeNorm
from matplotlib.figure import Figure

from dcips_jax.plots.style import canvas, literal, require


def relative_mse(table: pl.DataFrame) -> Figure:
    """MSE relative to IPS, by scenario and estimator. The best of each row is bold."""
    require(table, "scenario", "estimator")
    table = table.filter(pl.col("estimator") != "ips") if table["estimator"].n_unique() > 1 else table
    return _heat_map(table, "relative_mse", "MSE relative to IPS", LogNorm(1 / 30, 30), "RdBu_r")


def coverage(table: pl.DataFrame) -> Figure:
    """How often each estimator's 95% interval holds the truth, by scenario."""
    require(table, "scenario", "estimator")
    return _heat_map(table, "coverage", "Coverage of the 95% interval", TwoSlopeNorm(0.92, 0.5, 1.2), "RdBu")


def _heat_map(table: pl.DataFrame, column: str, title: str, norm: Any, colours: str) -> Figure:
    held_out = "held_out" in table.columns
    table = table.sort("held_out", maintain_order=True) if held_out else table
    scenarios = table.unique("scenario", maintain_order=True)
    estimators = table["estimator"].unique(maintain_order=True)
    values = table[column].to_numpy().reshape(len(scenarios), len(estimators))
    figure, (axes,) = canvas(size=(3.6 + 0.62 * max(len(estimators), 4), 1.6 + 0.25 * len(scenarios)))
    axes.imshow(values, cmap=colours, norm=norm, aspect="auto", alpha=0.5)
    for (row, place), value in np.ndenumerate(values):
        best = column == "relative_mse" and value <= 1.001 * np.fmin.reduce(values[row])
        text = (
            "-"
            if np.isnan(value)
            else f"{value:.2f}"
            if 0.0095 <= value < 100 or column == "coverage"
            else f"{value:.1g}"
        )
        axes.text(place, row, text, ha="center", va="center", fontsize=8, fontweight="bold" if best else "normal")
    sizes = [f"{size:,.0f}" for size in scenarios["effective_sample_size"]]
    names = [f"{literal(name)} ({size})" for name, size in zip(scenarios["scenario"], sizes, strict=True)]
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set_xticks(range(len(estimators)), map(literal, estimators), fontsize=8, rotation=30, ha="right")
    axes.set_title(f"{title}\n(in brackets, each scenario's effective sample size)", fontsize=10)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if held_out and 0 < (count := int(scenarios["held_out"].sum())) < len(scenarios):
        axes.axhline(len(scenarios) - count - 0.5, color="black", linewidth=1.2)
        axes.text(len(estimators) - 0.4, len(scenarios) - count / 2 - 0.5, "held out", rotation=90, va="center")
    return figure
