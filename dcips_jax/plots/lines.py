"""The lines of a panel: how they look, and their points and bands."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from dcips_jax.plots import thinning
from dcips_jax.plots.panels import Legend
from dcips_jax.plots.scales import XAxis
from dcips_jax.plots.style import cross_out
from dcips_jax.studies.results import marks
from dcips_jax.tables.short_labels import Namer

BAND_STANDARD_ERRORS = 2

# The columns that are added for drawing.
Y = "drawn value"
LOW = "foot of the band"
HIGH = "top of the band"
IS_UNRELIABLE = "is unreliable"
IS_FAINT = "is faint"

_MOST_MARKERS = 19  # A line with more points shows none of them.
_MARKERS = "os^DvP"
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (2.2, 2.2))
_DODGE = 0.7  # The points of all lines at one name spread over this share of a step.
_BAND_OPACITY = 0.2
_MOST_FULL_BANDS = 4  # More than these are paler, or together they would hide the lines.
_FAINT_OPACITY = 0.35


class Look(NamedTuple):
    """How one line is drawn."""

    colour: str
    marker: str
    is_hollow: bool
    dashes: tuple[float, ...]
    shift: float  # Of its points from a name along x.
    band_opacity: float

    def line(self, *, is_joined: bool = True, is_marked: bool = True) -> Line2D:
        """A line with no points yet."""
        return Line2D(
            [],
            [],
            color=self.colour,
            linestyle=(0, self.dashes) if is_joined else "",
            linewidth=1.2,
            marker=self.marker if is_marked else "",
            markersize=4,
            markeredgewidth=0.8,
            markerfacecolor="white" if self.is_hollow else self.colour,
        )


def looks(levels: Sequence[object], is_ordered: bool = False) -> dict[object, Look]:
    """Levels that have an order get a gradient of colours. Names differ in hue, marker and dashes."""
    count = len(levels)
    gradient = colormaps["viridis"](np.linspace(0, 0.9, count))

    every = {}
    for index, level in enumerate(levels):
        turn, shape = divmod(index, len(_MARKERS))
        look = Look(
            colour=to_hex(colormaps["tab10"](index % 10)),
            marker=_MARKERS[shape],
            is_hollow=turn % 2 == 1,
            dashes=_DASHES[(index + index // 10) % len(_DASHES)],
            shift=_DODGE * ((index + 0.5) / count - 0.5),
            band_opacity=_BAND_OPACITY * min(_MOST_FULL_BANDS / count, 1) ** 0.5,
        )
        if is_ordered:
            look = look._replace(colour=to_hex(gradient[index]), marker="o", is_hollow=False, dashes=())
        every[level] = look
    return every


def legend(
    factor: str | None, levels: dict[object, Look], namer: Namer, longest: int, x_axes: Collection[XAxis] = ()
) -> Legend | None:
    """It shows no dashes if these axes have only names, which no line joins."""
    if factor is None:
        return None
    is_joined = not x_axes or any(axis.is_numeric for axis in x_axes)
    handles = [look.line(is_joined=is_joined) for look in levels.values()]
    return Legend(title=factor, labels=list(namer.labels(factor, list(levels), longest).values()), handles=handles)


def with_points(table: pl.DataFrame, measure: str) -> pl.DataFrame:
    """Add the columns that `draw_lines` takes. The measure has a band if there is a column of its standard errors."""
    value = pl.col(measure).cast(float)
    error = pl.col(f"{measure}_se") if f"{measure}_se" in table.columns else pl.lit(None)
    margin = BAND_STANDARD_ERRORS * error.cast(float)
    return table.with_columns(
        value.alias(Y),
        (value - margin).alias(LOW),
        (value + margin).alias(HIGH),
        marks.is_unreliable(table, measure).alias(IS_UNRELIABLE),
        pl.lit(False).alias(IS_FAINT),
    )


def cross_notes(is_unreliable: pl.Series) -> list[str]:
    return [f"A cross marks an unreliable value: {marks.MEANING}."] if is_unreliable.any() else []


def missing_notes(table: pl.DataFrame, measure: str) -> list[str]:
    missing = table.height - np.isfinite(table[Y].to_numpy()).sum()
    if not missing:
        return []
    return [f"In {missing:,} of the table's {table.height:,} rows, {measure} is infinite or missing."]


def draw_lines(axes: Axes, rows: pl.DataFrame, x_axis: XAxis, factor: str | None, looks: dict[object, Look]) -> None:
    """Draw a line for each value of the factor in these rows, which have the columns of `with_points`."""
    by_level = thinning.by_combination(rows, [factor] if factor else [])
    for level, look in looks.items():
        key = (level,) if factor else ()
        if key in by_level:
            is_alone = x_axis.name == factor  # At its name along x.
            _draw_line(axes, by_level[key], x_axis, look._replace(shift=0) if is_alone else look)


def _draw_line(axes: Axes, rows: pl.DataFrame, x_axis: XAxis, look: Look) -> None:
    values = rows[x_axis.name].to_list() if x_axis.name else [None] * rows.height
    places = np.array([x_axis.places[value] for value in values], float)
    order = np.argsort(places)
    rows = rows[order]

    x = _finite(places[order])
    if not x_axis.is_numeric:
        x = x + look.shift
    y, low, high = (_finite(rows[name].to_numpy()) for name in (Y, LOW, HIGH))
    is_faint = rows[IS_FAINT].to_numpy()

    # Nothing lies between two names, nor between two rows at one x, so no line joins them.
    is_joined = x_axis.is_numeric and 1 < len(values) == len(set(values))
    is_marked = not is_joined or len(x) <= _MOST_MARKERS
    if is_faint.any():
        faint = add_line(axes, look.line(is_joined=is_joined, is_marked=is_marked), x, y)
        faint.set(alpha=_FAINT_OPACITY, zorder=1.5)
    add_line(axes, look.line(is_joined=is_joined, is_marked=is_marked), x, np.where(is_faint, np.nan, y))

    if is_joined:
        # The bands of faint points reach down to zero, so they cover much more of the panel.
        opacity = look.band_opacity / 2 if is_faint.any() else look.band_opacity
        axes.fill_between(x, low, high, color=look.colour, alpha=opacity, linewidth=0)
    else:
        colours = [(look.colour, _FAINT_OPACITY if each else 1) for each in is_faint]
        axes.vlines(x, low, high, colors=colours, linewidth=1, zorder=1)

    is_unreliable = rows[IS_UNRELIABLE].to_numpy() & ~is_faint
    cross_out(axes, x[is_unreliable], y[is_unreliable])


def add_line(axes: Axes, line: Line2D, x: np.ndarray, y: np.ndarray) -> Line2D:
    line.set_data(x, y)
    return axes.add_line(line)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
