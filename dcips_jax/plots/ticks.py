"""Ticks whose labels fit their axis, however small its panel."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axis import Axis, XAxis
from matplotlib.scale import SymmetricalLogTransform
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from dcips_jax.plots import labels

FONT_SIZE = 8
_GAP = 0.08  # Inches between two labels.
_MOST_TICKS = 9


def set_ticks(axis: Axis, values: ArrayLike = ()) -> None:
    """Give a linear, log or symlog axis plain numbers. Call it after setting the scale.

    `values` are those of the factor along the axis. They are the ticks if they are round, and all fit.
    """
    axis.set_major_locator(_FittingLocator(np.asarray(values, float)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _text(value)))
    axis.set_minor_locator(NullLocator())


def _text(value: float) -> str:
    short = f"{value:g}"
    return short if np.isclose(float(short), value, rtol=1e-10, atol=0) else f"{value:.10g}"


class _FittingLocator(Locator):
    """The densest round numbers whose labels do not touch."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values
        self._whole_numbers = len(values) > 0 and bool((values == values.round()).all())

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())

        lone: list[float] = []
        for candidates in self._candidates(self.axis, low, high):
            ticks = candidates[(low <= candidates) & (candidates <= high)]
            if 1 < len(ticks) <= _MOST_TICKS and _fit(self.axis, ticks):
                return ticks.tolist()
            lone = ticks[:1].tolist() or lone
        return lone

    def _candidates(self, axis: Axis, low: float, high: float) -> Iterator[np.ndarray]:
        """Sets of round numbers, the best first."""
        is_round = all(float(f"{value:.3g}") == value for value in self._values)
        if is_round:
            yield self._values

        transform = axis.get_transform()
        if isinstance(transform, SymmetricalLogTransform):
            yield from _zero_and_decades(transform.linthresh, high)
        elif axis.get_scale() == "log":
            yield from _decades(low, high)
        yield from self._steps(low, high)
        if is_round and len(self._values):
            yield self._values[[0, -1]]

    def _steps(self, low: float, high: float) -> Iterator[np.ndarray]:
        for bins in range(6, 0, -1):
            locator = MaxNLocator(bins, steps=[1, 2, 5, 10], integer=self._whole_numbers)
            yield np.asarray(locator.tick_values(low, high))


def _decades(low: float, high: float) -> Iterator[np.ndarray]:
    exponents = np.arange(np.floor(np.log10(low)), np.floor(np.log10(high)) + 1)
    for multiples in ((1, 2, 5), (1, 3)):
        yield np.outer(10**exponents, multiples).ravel()
    for stride in (1, 2, 3, 5, 10, 20, 50, 100):
        yield 10 ** exponents[exponents % stride == 0]


def _zero_and_decades(least: float, high: float) -> Iterator[np.ndarray]:
    for decades in _decades(least, high):
        yield np.append(0, decades[decades >= least])


def _fit(axis: Axis, ticks: np.ndarray) -> bool:
    box = axis.axes.bbox
    if isinstance(axis, XAxis):
        length = box.width
        sizes = np.array([labels.inches(_text(tick), FONT_SIZE) for tick in ticks])
    else:
        length = box.height
        sizes = np.full(len(ticks), labels.height("0", FONT_SIZE))

    scale = axis.get_transform()
    start, end = scale.transform(axis.get_view_interval())
    places = scale.transform(ticks) / abs(end - start) * length / axis.figure.dpi
    return bool((np.diff(places) >= (sizes[1:] + sizes[:-1]) / 2 + _GAP).all())
