"""Draw one measure of a table against a parameter, with lines and panels for the other parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcips_jax.plots.style import LEGEND_FONT_SIZE, canvas, literal, log_axes

MOST_LINES = 8
_MOST_ESTIMATORS = 16
_MOST_PANELS = 12
_MOST_TICKS = 30
_MOST_MARKERS = 19  # A line with more points shows none of them.
_MOST_EVENLY_SPACED = 10  # So few numbers are spaced evenly if one is inf, which has no place on a scale.

_BAND_STANDARD_ERRORS = 2
_LOG_SCALE_RATIO = 10  # Positive values whose ends are this far apart get a log scale.

# These can be zero or negative, or are shares, so they never get a log scale.
_LINEAR_MEASURES = ("bias", "mean", "coverage", "overestimate", "misrank", "mse_minus_cips")

Item = TypeVar("Item")


class Arrangement(NamedTuple):
    """Which parameter of a table goes where in its figure."""

    x: str
    lines: str | None  # Each of its values gets a line.
    panels: list[str]  # Each combination of their values gets a panel.


class _XAxis(NamedTuple):
    """Where the values of a parameter lie along x."""

    name: str
    places: dict[object, float]
    is_numeric: bool
    is_evenly_spaced: bool  # Each value is one step from the last, whatever its size, and has a tick of its own.


def is_quantity(values: pl.Series) -> bool:
    """Return whether every value is a number."""
    return values.dtype.is_numeric() and not values.has_nulls()


def draw_curves(table: pl.DataFrame, measure: str, arrangement: Arrangement) -> Figure:
    """Draw the column `measure`, with bands from the column of its standard errors."""
    x_axis = _x_axis(table[arrangement.x])

    combinations: list[dict[str, object]] = [{}]
    if arrangement.panels:
        combinations = table.select(arrangement.panels).unique(maintain_order=True).to_dicts()
    shown_combinations = _evenly_spaced(combinations, _MOST_PANELS)

    levels: list[object] = [None]
    levels_are_ordered = False
    if arrangement.lines:
        levels = table[arrangement.lines].unique(maintain_order=True).to_list()
        levels_are_ordered = table[arrangement.lines].dtype.is_numeric()

    most_lines = _MOST_ESTIMATORS if arrangement.lines == "estimator" else MOST_LINES
    shown_levels = _evenly_spaced(levels, most_lines)
    colours = _colours(len(shown_levels), levels_are_ordered)

    is_logarithmic = measure not in _LINEAR_MEASURES and _suits_log_scale(table[measure].to_numpy())
    figure, panels = _panels(len(shown_combinations), y_label=_text(measure))

    for axes, combination in zip(panels, shown_combinations, strict=True):
        for level, colour in zip(shown_levels, colours, strict=True):
            wanted = dict(combination)
            if arrangement.lines:
                wanted[arrangement.lines] = level
            _draw_line(axes, _rows_with(table, wanted), x_axis, measure, colour)

        _label_x(axes, x_axis)
        if is_logarithmic:
            log_axes(axes, "y")

        title = ", ".join(f"{_text(name)} = {_text(value)}" for name, value in combination.items())
        axes.set_title(title, fontsize=9)

    if arrangement.lines:
        _add_legend(figure, panels[0], arrangement.lines, shown_levels, len(levels))
    if len(shown_combinations) < len(combinations):
        figure.suptitle(f"{len(shown_combinations)} of {len(combinations):,} combinations", fontsize=10)
    return figure


def _x_axis(values: pl.Series) -> _XAxis:
    distinct = values.unique(maintain_order=True).to_list()
    is_evenly_spaced = True
    if is_quantity(values):
        distinct.sort()
        is_evenly_spaced = len(distinct) <= _MOST_EVENLY_SPACED and math.inf in distinct

    places: dict[object, float] = {}
    for index, value in enumerate(distinct):
        if is_evenly_spaced:
            places[value] = index
        elif math.isfinite(value):
            places[value] = value
        else:
            places[value] = math.nan  # It is not drawn.

    return _XAxis(
        name=values.name,
        places=places,
        is_numeric=values.dtype.is_numeric(),
        is_evenly_spaced=is_evenly_spaced,
    )


def _panels(count: int, y_label: str) -> tuple[Figure, list[Axes]]:
    """Return a figure with exactly `count` panels, three to a row, or four if that would take over three rows."""
    most_columns = 4 if count > 9 else 3
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)

    size = (6.4, 4.2) if count == 1 else (3.9, 3.1)
    figure, panels = canvas(columns, rows, size=size, sharey=True)

    for axes in panels[::columns]:
        axes.set_ylabel(y_label)
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def _colours(count: int, ordered: bool) -> np.ndarray:
    """Return colours shaped (count, 4): a gradient for levels that have an order, and otherwise distinct hues."""
    if ordered:
        return colormaps["viridis"](np.linspace(0, 0.9, count))

    palette = "tab20" if count > 10 else "tab10"
    return colormaps[palette](np.arange(count))


def _rows_with(table: pl.DataFrame, values: dict[str, object]) -> pl.DataFrame:
    matches = pl.lit(True)
    for name, value in values.items():
        matches &= pl.col(name).eq_missing(value)
    return table.filter(matches)


def _draw_line(axes: Axes, rows: pl.DataFrame, x_axis: _XAxis, measure: str, rgba: np.ndarray) -> None:
    colour = tuple(rgba)
    places = np.array([x_axis.places[value] for value in rows[x_axis.name]], float)
    order = np.argsort(places)

    x = places[order]
    y = rows[measure].to_numpy()[order]
    band = _BAND_STANDARD_ERRORS * rows[f"{measure}_se"].to_numpy()[order]
    low = y - band
    high = y + band

    # Nothing lies between two names, so no line joins them.
    if not x_axis.is_numeric:
        axes.plot(x, y, "o", color=colour, markersize=4)
        axes.vlines(x, low, high, color=colour)
        return

    # A band that reaches below zero must not stretch a log axis.
    can_be_negative = measure in _LINEAR_MEASURES or measure.startswith("error_")
    if not can_be_negative:
        low = np.maximum(low, y / 3)

    marker = "o" if len(x) <= _MOST_MARKERS else ""
    axes.plot(x, y, marker=marker, color=colour, markersize=3)
    axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)


def _label_x(axes: Axes, x_axis: _XAxis) -> None:
    axes.set_xlabel(_text(x_axis.name))

    if not x_axis.is_evenly_spaced:
        places = np.array(list(x_axis.places.values()))
        if _suits_log_scale(places):
            log_axes(axes, "x")
        return

    values = _evenly_spaced(list(x_axis.places), _MOST_TICKS)
    ticks = [x_axis.places[value] for value in values]
    labels = [_text(value) for value in values]
    if x_axis.is_numeric:
        axes.set_xticks(ticks, labels, fontsize=8)
    else:
        axes.set_xticks(ticks, labels, fontsize=8, rotation=30, ha="right")


def _add_legend(figure: Figure, axes: Axes, name: str, shown_levels: Sequence[object], level_count: int) -> None:
    title = _text(name)
    if len(shown_levels) < level_count:
        title += f"\n({len(shown_levels)} of {level_count})"

    labels = [_text(level) for level in shown_levels]
    figure.legend(
        axes.lines,
        labels,
        title=title,
        loc="outside right center",
        frameon=False,
        fontsize=LEGEND_FONT_SIZE,
    )


def _suits_log_scale(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    if len(finite) == 0 or finite.min() <= 0:
        return False
    return bool(finite.max() >= _LOG_SCALE_RATIO * finite.min())


def _evenly_spaced(items: list[Item], most: int) -> list[Item]:
    """Return at most `most` of the items, from the first to the last."""
    count = min(len(items), most)
    indices = np.linspace(0, len(items) - 1, count).round().astype(int)
    return [items[index] for index in indices]


def _text(value: object) -> str:
    if isinstance(value, float):
        return literal(f"{value:.3g}")
    return literal(str(value))
