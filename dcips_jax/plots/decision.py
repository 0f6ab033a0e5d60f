"""The figure of a decision: lifts with their intervals around zero."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from dcips_jax.plots.frames import as_frame
from dcips_jax.plots.style import BLUE, GREY, LEGEND_FONT_SIZE, ORANGE, Picture, literal, split_by

_PANELS_ACROSS = 4
_MOST_ROWS = 120  # In one panel.
_LONGEST_NAME = 30
_WIDE_INTERVAL = 5  # Times the median width. The axis does not stretch to show a wider one.


class _Look(NamedTuple):
    colour: str
    marker: str


# Blue and orange, with a shape each, stay apart for every reader and in print.
_LOOKS = {
    "better": _Look(colour=BLUE, marker="^"),
    "worse": _Look(colour=ORANGE, marker="v"),
    "undecided": _Look(colour=GREY, marker="o"),
}


def lift(table: pl.DataFrame, confidence: float = 0.95) -> Figure:
    """Draw an evaluation's lifts with their intervals: a panel for each metric, a row for each comparison and segment.

    Colour and shape show the verdict. Where a panel would have more than 120 rows, segments are left out.

    Args:
        table: The `lift` table of a result of `evaluate`.
        confidence: The level at which that evaluation was made. It only goes into the title.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If the table is not one of lifts.

    Example:
        >>> import dcips_jax as dc
        >>> log = {
        ...     "reward": [1, 0, 0, 1] * 50,
        ...     "logging_propensity": [0.5] * 200,
        ...     "target_propensity": [0.8, 0.2] * 100,
        ... }
        >>> figure = dc.plots.lift(dc.evaluate(log).lift)
        >>> figure.axes[0].get_xlabel()
        'Lift in reward'
    """
    table = as_frame(table, "metric", "segment", "target", "versus", "lift", "ci_low", "ci_high", "verdict")

    _, columns = _panel_grid(table)
    width = 3.2 + 4 * columns
    figure = Picture(figsize=(width, height(table)), layout="constrained")

    draw_lifts(figure, table, confidence)
    return figure


def height(table: pl.DataFrame) -> float:
    """Return the height in inches that `draw_lifts` needs for this table."""
    panel_rows, _ = _panel_grid(table)
    panel_height = 1.5 + 0.24 * len(_legible(table)) / table["metric"].n_unique()
    return panel_height * panel_rows


def draw_lifts(figure: Figure | SubFigure, table: pl.DataFrame, confidence: float) -> None:
    """Fill an empty figure with a panel for each metric, under a legend."""
    shown = _legible(table)
    metrics = split_by(shown, "metric")

    rows, columns = _panel_grid(shown)
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, lifts in zip(panels, metrics, strict=False):
        _draw_metric(axes, lifts)
    for axes in panels[len(metrics) :]:
        axes.remove()

    title = f"Lifts with {100 * confidence:g}% intervals"
    if len(table) > 1:
        title += f"; verdicts allow for all {len(table):,} comparisons"
    if len(shown) < len(table):
        title += f" ({len(shown):,} shown)"

    handles = []
    for verdict, look in _LOOKS.items():
        handles.append(Line2D([], [], color=look.colour, marker=look.marker, label=verdict))
    figure.legend(
        handles=handles,
        title=title,
        loc="outside upper center",
        ncols=len(handles),
        frameon=False,
        fontsize=LEGEND_FONT_SIZE,
    )


def _panel_grid(table: pl.DataFrame) -> tuple[int, int]:
    """Return how many rows and columns of panels the table's metrics take."""
    metrics = table["metric"].n_unique()
    return math.ceil(metrics / _PANELS_ACROSS), min(metrics, _PANELS_ACROSS)


def _draw_metric(axes: Axes, lifts: pl.DataFrame) -> None:
    # Each comparison over the whole log is followed by its segments.
    lifts = pl.concat(split_by(lifts, ["target", "versus"]))
    axes.axvline(0, color="black", linewidth=0.8)

    names = []
    for y, row in enumerate(lifts.iter_rows(named=True)):
        if row["segment"] is None:
            names.append(f"{short_name(row['target'])} vs {short_name(row['versus'])}")
            line_width = 2.4
            marker_size = 7
        else:
            names.append(short_name(row["segment"]))
            line_width = 1.2
            marker_size = 5

        look = _LOOKS[row["verdict"]]
        ends = np.array([row["ci_low"], row["ci_high"]], float)
        axes.plot(ends, [y, y], color=look.colour, linewidth=line_width)
        axes.plot(row["lift"], y, look.marker, color=look.colour, markersize=marker_size)

    axes.set_yticks(range(len(lifts)), names, fontsize=9)
    for label, segment in zip(axes.get_yticklabels(), lifts["segment"], strict=False):
        label.set_fontweight("bold" if segment is None else "normal")

    axes.set_xlabel(f"Lift in {short_name(lifts['metric'][0])}")
    axes.set_ylim(len(lifts) - 0.4, -0.6)  # The first row is at the top.
    _focus(axes, lifts)

    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=6)


def _focus(axes: Axes, lifts: pl.DataFrame) -> None:
    """Limit the x axis, so that a thin segment's wide interval runs off the panel and does not squash the others."""
    width = pl.col("ci_high") - pl.col("ci_low")
    is_narrow = width <= _WIDE_INTERVAL * width.median()
    is_whole_log = pl.col("segment").is_null()
    is_decided = pl.col("verdict") != "undecided"
    in_view = lifts.filter(is_whole_log | is_decided | is_narrow)

    points = in_view.select("lift", "ci_low", "ci_high").to_numpy()
    points = np.nan_to_num(np.append(points, 0))  # Zero is always in view.

    margin = 0.1 * np.ptp(points)
    if margin > 0:
        axes.set_xlim(points.min() - margin, points.max() + margin)


def _legible(table: pl.DataFrame) -> pl.DataFrame:
    """Drop rows until they fit: the segments between targets, then all segments, then comparisons between targets."""
    most = _MOST_ROWS * table["metric"].n_unique()
    is_whole_log = pl.col("segment").is_null()
    is_against_logging = pl.col("versus") == "logging"

    for kept in (is_whole_log | is_against_logging, is_whole_log, is_against_logging):
        if len(table) > most:
            table = table.filter(kept)
    return table


def short_name(text: str) -> str:
    if len(text) > _LONGEST_NAME:
        text = text[: _LONGEST_NAME - 1] + "\N{HORIZONTAL ELLIPSIS}"
    return literal(text)
