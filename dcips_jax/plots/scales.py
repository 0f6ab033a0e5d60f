"""Where values lie along an axis, and the scale of the panels that share it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from dcips_jax.plots import labels, thinning, ticks
from dcips_jax.plots.arranging import is_quantity
from dcips_jax.plots.style import literal
from dcips_jax.tables.short_labels import Namer

LONGEST_LABEL = 28  # Characters.
NAME_WIDTH = labels.height("0", ticks.FONT_SIZE)  # The inches along x that an upright name takes.

_MOST_EVENLY_SPACED = 10  # So few numbers are spaced evenly if one is inf, which has no place on a scale.
_LOG_SCALE_RATIO = 10  # Positive values whose ends are this far apart get a log scale.
_DEEPEST_BAND = 3  # A log axis reaches at most this factor below the lowest point.
_GAP = 0.06  # Inches between two level names.


class XAxis(NamedTuple):
    """Where the values of a factor lie along x."""

    name: str
    places: dict[object, float]
    is_numeric: bool
    ticks: dict[float, str]  # Empty on a scale. Otherwise each value is one step from the last, and has a name.
    are_ticks_upright: bool = False

    @property
    def upright_ticks(self) -> list[str]:
        return list(self.ticks.values()) if self.are_ticks_upright else []


def has_scale(values: pl.Series) -> bool:
    """Whether these values lie on a scale along x. Otherwise each has a name."""
    if not is_quantity(values):
        return False
    return values.n_unique() > _MOST_EVENLY_SPACED or not np.isinf(values.cast(float).to_numpy()).any()


def x_axis(table: pl.DataFrame, name: str | None, namer: Namer, room: float, most_names: int) -> XAxis:
    """The axis of this factor, about `room` inches long. What a reader must know of it joins the namer's notes."""
    if name is None:
        return XAxis(name="", places={None: 0}, is_numeric=False, ticks={0: ""})

    values = thinning.levels(table[name])
    if has_scale(table[name]):
        numbers = np.array(values, float)
        for number in numbers[np.isinf(numbers)]:
            namer.notes.append(
                f"{name} = {number} has no place on this scale. To see it, choose {name} for lines, or filter the "
                f"table to {_MOST_EVENLY_SPACED} values of it."
            )
        return XAxis(name=name, places=dict(zip(values, numbers.tolist(), strict=True)), is_numeric=True, ticks={})

    places = {value: float(index) for index, value in enumerate(values)}
    named = values[:: math.ceil(len(values) / most_names)]
    texts = namer.labels(name, named, LONGEST_LABEL)
    if len(named) < len(values):
        namer.notes.append(f"{len(named)} of {len(values):,} values of {name} are named; filter the table for fewer.")

    # A name may reach into the room of a short neighbour, but not past the end of the axis.
    widths = [labels.inches(text, ticks.FONT_SIZE) for text in texts.values()]
    between = [(one + other) / 2 + _GAP for one, other in itertools.pairwise(widths)]
    return XAxis(
        name=name,
        places=places,
        is_numeric=is_quantity(table[name]),
        ticks={places[value]: text for value, text in texts.items()},
        are_ticks_upright=len(values) * max(widths[0], widths[-1], *between) > room,
    )


def share_x(panels: list[Axes], axis: XAxis) -> None:
    """Give the panels one x axis, which spans all the factor's values. Call it after drawing."""
    first, *others = panels
    places = np.array(list(axis.places.values()), float)

    # Sharing an axis does not rebuild a panel's transform, so each gets its scale first.
    if not axis.ticks:
        for axes in panels:
            _set_x_scale(axes, places)
    for axes in others:
        axes.sharex(first)

    if not axis.ticks:
        finite = places[np.isfinite(places)]
        first.update_datalim(np.column_stack([finite, finite]), updatey=False)  # Also where no value is drawn.
        first.autoscale(axis="x")
        ticks.set_ticks(first.xaxis, finite)
        return

    first.set_xticks(list(axis.ticks), [literal(text) for text in axis.ticks.values()])
    first.set_xlim(-0.5, len(places) - 0.5)
    for axes in panels:
        axes.tick_params("x", labelrotation=90 if axis.are_ticks_upright else 0)


def share_y(panels: list[Axes], lowest: float | None) -> None:
    """Give the panels one y axis. It has a log scale if `lowest` is given, which is the least value to be seen.

    A band that reaches nearly to zero runs off the foot of a log axis, and does not stretch it.
    """
    first, *others = panels
    for axes in panels:
        axes.set_yscale("linear" if lowest is None else "log")
    for axes in others:
        axes.sharey(first)
    first.autoscale(axis="y")

    if lowest is not None and first.get_ylim()[0] < lowest / _DEEPEST_BAND:
        bottom = lowest / _DEEPEST_BAND
        highest = max(axes.dataLim.y1 for axes in panels)
        first.set_ylim(bottom, highest * (highest / bottom) ** first.get_ymargin())
    ticks.set_ticks(first.yaxis)


def suits_log_scale(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    if len(finite) == 0 or finite.min() <= 0:
        return False
    return bool(finite.max() >= _LOG_SCALE_RATIO * finite.min())


def _set_x_scale(axes: Axes, places: np.ndarray) -> None:
    """A grid such as 0, 0.1, 1, 10, 100 gets a log scale too, with its 0 about a decade before the next value."""
    if suits_log_scale(places):
        axes.set_xscale("log")
    elif _piles_up_at_zero(places):
        axes.set_xscale("symlog", linthresh=places[places > 0].min())


def _piles_up_at_zero(values: np.ndarray) -> bool:
    """Whether the values start at 0, and a linear axis would crowd half of them near it."""
    finite = values[np.isfinite(values)]
    if len(finite) == 0 or finite.min() != 0:
        return False
    return bool(finite.max() > _LOG_SCALE_RATIO * np.median(finite))
