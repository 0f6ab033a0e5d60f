"""The figure of a decision: lifts with their intervals around zero."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dcips_jax.plots.style import GREY, literal, require

_MOST_ROWS = 120
# Blue and orange, with a shape each, stay apart for every reader and in print.
_LOOKS = {"better": ("tab:blue", "^"), "worse": ("tab:orange", "v"), "undecided": (GREY, "o")}


def lift(table: pl.DataFrame, confidence: float = 0.95) -> Figure:
    """An evaluation's `lift` table: a panel for each metric, a row for each comparison and segment."""
    require(table, "metric", "segment", "target", "versus", "lift", "ci_low", "ci_high", "verdict")
    figure = Figure(figsize=(3.2 + 4 * min(table["metric"].n_unique(), 4), height(table)), layout="constrained")
    draw_lifts(figure, table, confidence)
    return figure


def height(table: pl.DataFrame) -> float:
    metrics = table["metric"].n_unique()
    return (1.5 + 0.24 * len(_legible(table)) / metrics) * -(-metrics // 4)


def draw_lifts(figure: Any, table: pl.DataFrame, confidence: float) -> None:
    shown = _legible(table)
    metrics = shown.partition_by("metric", maintain_order=True)
    panels = figure.subplots(-(-len(metrics) // 4), min(len(metrics), 4), sharey=True, squeeze=False).ravel()
    for axes, rows in zip(panels, metrics, strict=False):
        pairs = rows.partition_by("target", "versus", maintain_order=True)
        rows = pl.concat(pairs)
        axes.axvline(0, color="black", linewidth=0.8)
        for place, row in enumerate(rows.iter_rows(named=True)):
            colour, marker = _LOOKS[row["verdict"]]
            ends = np.array([row["ci_low"], row["ci_high"]], float)
            axes.plot(ends, [place, place], color=colour, linewidth=2.4 if row["segment"] is None else 1.2)
            axes.plot(row["lift"], place, marker, color=colour, markersize=7 if row["segment"] is None else 5)
        names = [
            f"{_short(a)} vs {_short(b)}" if segment is None else _short(segment)
            for a, b, segment in rows["target", "versus", "segment"].rows()
        ]
        axes.set_yticks(range(len(rows)), names, fontsize=9)
        for label, segment in zip(axes.get_yticklabels(), rows["segment"], strict=False):
            label.set_fontweight("bold" if segment is None else "normal")
        axes.set(xlabel=f"Lift in {_short(rows['metric'][0])}", ylim=(len(rows) - 0.4, -0.6))
        _focus(axes, rows)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=6)
    for axes in panels[len(metrics) :]:
        axes.remove()

    title = f"Lifts with {100 * confidence:g}% intervals" + f"; verdicts allow for all {len(table):,} comparisons" * (
        len(table) > 1
    )
    title += f" ({len(shown):,} shown)" * (len(shown) < len(table))
    handles = [Line2D([], [], color=colour, marker=marker, label=name) for name, (colour, marker) in _LOOKS.items()]
    figure.legend(handles=handles, title=title, loc="outside upper center", ncols=3, frameon=False, fontsize=9)


def _focus(axes: Any, rows: pl.DataFrame) -> None:
    """A thin segment's interval runs off the panel, where it would squash all the others."""
    width = pl.col("ci_high") - pl.col("ci_low")
    is_decided = pl.col("verdict") != "undecided"
    kept = rows.filter(pl.col("segment").is_null() | is_decided | (width <= 5 * width.median()))
    ends = np.nan_to_num(np.append(kept["lift", "ci_low", "ci_high"].to_numpy(), 0))
    if margin := 0.1 * np.ptp(ends):
        axes.set_xlim(ends.min() - margin, ends.max() + margin)


def _legible(table: pl.DataFrame) -> pl.DataFrame:
    """If there are too many rows, segments between targets go first, and then all segments."""
    whole, plain = pl.col("segment").is_null(), pl.col("versus") == "logging"
    for kept in (pl.lit(True), whole | plain, whole):
        if len(table.filter(kept)) <= _MOST_ROWS * table["metric"].n_unique():
            return table.filter(kept)
    return table.filter(whole & plain)


def _short(text: str) -> str:
    return literal(text if len(text) <= 30 else text[:29] + "\u2026")
