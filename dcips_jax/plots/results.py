"""A figure of any sweep or comparison, arranged by the parameters that vary in it."""

import math
from typing import Any

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcips_jax.errors import check_choice
from dcips_jax.plots.comparison import coverage, relative_mse
from dcips_jax.plots.style import canvas, literal, log_axes, require
from dcips_jax.plots.sweeps import error_maps

_MOST_LINES, _MOST_PANELS = 8, 12
_PLAIN_SCALE = ("bias", "mean", "coverage", "overestimate", "misrank", "mse_minus_cips")


def result(table: pl.DataFrame, measure: str | None = None) -> Figure:
    """Draw the table of a sweep or a comparison: its MSE, or the column named by `measure`.

    The parameter with most values runs along x, the next gives lines, and the others give panels. Bands are two
    standard errors wide on each side. Where there are too many lines or panels, evenly spaced ones are shown.
    """
    require(table, "mse", "mse_se")
    is_comparison = "estimator" in table.columns and "coverage" in table.columns
    first = "bias" if is_comparison else "mean"
    require(table, first)
    leading = table.columns[: table.columns.index(first)]
    measures = [name for name in table.columns if f"{name}_se" in table.columns]
    column = check_choice("measure", measure or ("relative_mse" if is_comparison else "mse"), measures)
    varying = [name for name in leading if table[name].n_unique() > 1 and name != "held_out"]

    if is_comparison:
        factors = [name for name in varying if name not in ("scenario", "estimator")]
        if factors and table.select(*factors, "estimator").is_unique().all():
            return _curves(table, sorted(factors, key=lambda name: _rank(table[name])), column, "estimator")
        if table["scenario"].n_unique() > 1 and column in ("relative_mse", "coverage"):
            return relative_mse(table) if column == "relative_mse" else coverage(table)
        return _curves(table, ["estimator", "scenario"], column, None)
    is_map = varying == ["upper", "lower"] and min(table[name].n_unique() for name in varying) > _MOST_LINES
    if is_map and measure is None and (table["mse"] > 0).all():
        return error_maps(table)
    return _curves(table, sorted(varying, key=lambda name: _rank(table[name])), column, None)


def _rank(values: pl.Series) -> tuple[bool, int]:
    return not values.dtype.is_numeric() or values.has_nulls(), -values.n_unique()


def _curves(table: pl.DataFrame, names: list[str], column: str, by: str | None) -> Figure:
    if not names:
        table, names = table.with_columns(setting=pl.lit("")), ["setting"]
    across, others = names[0], [name for name in names[1:] if table[name].n_unique() > 1]
    by, others = (by, others) if by or not others else (others[0], others[1:])
    groups = table.select(others).unique(maintain_order=True) if others else None
    shown = _spaced(groups.to_dicts(), _MOST_PANELS) if groups is not None else [{}]
    levels = table[by].unique(maintain_order=True).to_list() if by else [None]
    lines = _spaced(levels, 2 * _MOST_LINES if by == "estimator" else _MOST_LINES)

    columns = min(len(shown), 4 if len(shown) > 9 else 3)
    size = (6.4, 4.2) if len(shown) == 1 else (3.9, 3.1)
    figure, panels = canvas(columns, math.ceil(len(shown) / columns), size=size, sharey=True)
    ordered = by is not None and table[by].dtype.is_numeric()
    colours = (
        colormaps["viridis"](np.linspace(0, 0.9, len(lines)))
        if ordered
        else colormaps["tab20" if len(lines) > 10 else "tab10"](range(len(lines)))
    )
    for axes, group in zip(panels, shown, strict=False):
        part = table.filter(*(pl.col(name).eq_missing(value) for name, value in group.items()), True)
        for level, colour in zip(lines, colours, strict=True):
            _draw(axes, part.filter(pl.col(by).eq_missing(level)) if by else part, table[across], column, colour)
        _label(axes, table, across, column, ", ".join(f"{_text(name)} = {_text(x)}" for name, x in group.items()))
    for axes in panels[::columns]:
        axes.set_ylabel(_text(column))
    for axes in panels[len(shown) :]:
        axes.remove()

    if by:
        title = _text(by) + f"\n({len(lines)} of {len(levels)})" * (len(lines) < len(levels))
        figure.legend(
            panels[0].lines, map(_text, lines), title=title, loc="outside right center", frameon=False, fontsize=9
        )
    if groups is not None and len(shown) < len(groups):
        figure.suptitle(f"{len(shown)} of {len(groups):,} combinations", fontsize=10)
    return figure


def _draw(axes: Axes, rows: pl.DataFrame, across: pl.Series, column: str, colour: Any) -> None:
    places, ticks = _places(across)
    x = np.array([places[value] for value in rows[across.name]], float)
    order = np.argsort(x)
    x, y, band = x[order], rows[column].to_numpy()[order], 2 * rows[f"{column}_se"].to_numpy()[order]
    if ticks is not None and not across.dtype.is_numeric():
        axes.plot(x, y, "o", color=colour, markersize=4)
        axes.vlines(x, y - band, y + band, color=colour)
        return
    axes.plot(x, y, marker="o" if len(x) < 20 else "", color=colour, markersize=3)
    # A band that reaches below zero must not stretch a log axis.
    low = y - band if column in _PLAIN_SCALE or column.startswith("error_") else np.maximum(y - band, y / 3)
    axes.fill_between(x, low, y + band, color=colour, alpha=0.2, linewidth=0)


def _places(values: pl.Series) -> tuple[dict[Any, float], list[Any] | None]:
    """Where each value goes on the x axis and, if they are evenly spaced names, the ticks."""
    distinct = values.unique(maintain_order=True)
    if not values.dtype.is_numeric() or values.has_nulls():
        return {value: index for index, value in enumerate(distinct)}, distinct.to_list()
    ordered = distinct.sort().to_list()
    if len(ordered) <= 10 and math.inf in ordered:
        return {value: index for index, value in enumerate(ordered)}, ordered
    return {value: value if math.isfinite(value) else math.nan for value in ordered}, None


def _label(axes: Axes, table: pl.DataFrame, across: str, column: str, title: str) -> None:
    places, ticks = _places(table[across])
    if ticks is not None:
        slanted: dict[str, Any] = {} if table[across].dtype.is_numeric() else {"rotation": 30, "ha": "right"}
        ticks = _spaced(ticks, 30)
        axes.set_xticks([places[tick] for tick in ticks], map(_text, ticks), fontsize=8, **slanted)
    elif _spans_decades(np.array(list(places.values()))):
        log_axes(axes)
    if column not in _PLAIN_SCALE and _spans_decades(table[column].to_numpy()):
        log_axes(axes, "y")
    axes.set_xlabel(_text(across))
    axes.set_title(title, fontsize=9)


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.min() > 0 and finite.max() >= 10 * finite.min())


def _spaced(items: list[Any], most: int) -> list[Any]:
    return [items[index] for index in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def _text(value: Any) -> str:
    return literal(f"{value:.3g}" if isinstance(value, float) else str(value))
