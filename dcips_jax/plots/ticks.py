"""Ticks whose labels fit their axis, however small its panel."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axis import Axis, XAxis
from matplotlib.scale import SymmetricalLogTransform
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from dcips_jax.plots import labels

FONT_SIZE = 8
_GAP = 0.08  # Inches between two labels.
_MOST_TICKS = 9


def set_ticks(axis: Axis, whole_numbers: bool = False) -> None:
    """Give a linear, log or symlog axis plain numbers. Call it after setting the scale."""
    axis.set_major_locator(_FittingLocator(whole_numbers))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _text(value)))
    axis.set_minor_locator(NullLocator())


def _text(value: float) -> str:
    short = f"{value:g}"
    return short if np.isclose(float(short), value, rtol=1e-10, atol=0) else f"{value:.10g}"


class _FittingLocator(Locator):
    """The densest round numbers whose labels do not touch."""

    def __init__(self, whole_numbers: bool) -> None:
        self._whole_numbers = whole_numbers

    def __call__(self) -> Sequence[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())

        for candidates in self._candidates(self.axis, low, high):
            ticks = candidates[(low <= candidates) & (candidates <= high)]
            if len(ticks) <= _MOST_TICKS and _fit(self.axis, ticks):
                return ticks.tolist()
        return ticks[:1].tolist()

    def _candidates(self, axis: Axis, low: float, high: float) -> Iterator[np.ndarray]:
        """Sets of round numbers, the densest first."""
        transform = axis.get_transform()
        if isinstance(transform, SymmetricalLogTransform):
            return _zero_and_decades(transform.linthresh, high)
        if axis.get_scale() == "log":
            return _decades(low, high)
        return self._steps(low, high)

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
