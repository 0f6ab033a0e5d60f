"""The panels of lifts over time."""

import math

import polars as pl
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from dcips_jax.plots.decision import short_name
from dcips_jax.plots.style import LEGEND_FONT_SIZE, open_frame, split_by

_PANELS_ACROSS = 3
_PANEL_HEIGHT = 2.8  # Inches.
_MOST_MARKED = 60  # A line of more periods has no markers.
_FEWEST_TICKS = 2


def height(table: pl.DataFrame) -> float:
    """Return the height in inches that `draw_over_time` needs for this table."""
    return _PANEL_HEIGHT * math.ceil(table["metric"].n_unique() / _PANELS_ACROSS)


def draw_over_time(figure: SubFigure, table: pl.DataFrame) -> None:
    """Fill an empty figure with a panel for each metric, in which each target has a line and a band.

    The table has a row for each `metric`, `target` and period's `start`, with its `lift`, `ci_low` and `ci_high`.
    """
    metrics = split_by(table, "metric")
    rows = math.ceil(len(metrics) / _PANELS_ACROSS)
    columns = min(len(metrics), _PANELS_ACROSS)
    figure.suptitle("The lift over the logging policy of each period", fontsize=10)
    for index, lifts in enumerate(metrics, 1):
        _draw_metric(figure.add_subplot(rows, columns, index), lifts)


def _draw_metric(axes: Axes, lifts: pl.DataFrame) -> None:
    open_frame(axes)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_ylabel(f"Lift in {short_name(lifts['metric'][0])}")

    lines = []
    targets = split_by(lifts, "target")
    for target in targets:
        starts = target["start"].to_numpy()
        (line,) = axes.plot(starts, target["lift"], marker="o" if len(target) <= _MOST_MARKED else "", markersize=4)
        axes.fill_between(starts, target["ci_low"], target["ci_high"], color=line.get_color(), alpha=0.2, linewidth=0)
        lines.append(line)
    if len(targets) > 1:
        names = [short_name(target["target"][0]) for target in targets]
        axes.legend(lines, names, frameon=False, fontsize=LEGEND_FONT_SIZE, ncols=math.ceil(len(names) / 5))

    if lifts["start"].dtype.is_temporal():
        locator = AutoDateLocator(minticks=_FEWEST_TICKS, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.ticklabel_format(axis="x", style="plain", useOffset=False)
        axes.set_xlabel("Period")
