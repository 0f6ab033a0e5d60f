"""Cut a log's times into periods: days, the hours of a short log, or the user's own numbers."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.logs.schema.roles import Derived, Role
from dcips_jax.logs.storage.spool import Arrays, Spool
from dcips_jax.tables.dates import DAY, HOUR
from dcips_jax.tables.times import TimeReader

_SHORT_LOG_HOURS = 48  # A log of timestamps that spans fewer is cut into hours.
_MOST_NUMBERS = 1000  # More distinct numbers than this count rounds and not periods.
_SPANS = 30  # They are then cut into so many spans of equal length.

_TimesOfPage = Callable[[Arrays], np.ndarray]


class Periods(NamedTuple):
    """The periods that have any row, in order. `Derived.PERIOD` is each row's place among them."""

    starts: np.ndarray  # Dates or hours, as NumPy's datetime64, or else whole numbers.
    clock: str | None = None  # The offsets of their clock from UTC, if it has any.

    def name(self, period: int) -> str:
        start = self.starts[period]
        if self.starts.dtype == "M8[h]":
            return np.datetime_as_string(start, "m").replace("T", " ")
        return str(start)

    def span(self, first: int, last: int) -> str:
        """These periods and those between them, in words."""
        names = " to ".join(dict.fromkeys([self.name(first), self.name(last)]))
        if self.starts.dtype.kind == "M":
            return names
        return f"period {names}" if first == last else f"periods {names}"


def add_periods(spool: Spool, reader: TimeReader) -> Periods:
    """Find the periods from `Role.TIME`, which the reader has filled, and store `Derived.PERIOD`."""
    if not reader.is_calendar:
        return Periods(starts=_cut_numbers(spool))

    def times(page: Arrays) -> np.ndarray:
        return reader.clock.times(page[Role.TIME])

    first, last = _extremes(spool, times)
    is_short = last // HOUR - first // HOUR < _SHORT_LOG_HOURS
    if is_short and any((times(page) % DAY >= HOUR).any() for page in spool.read([Role.TIME])):
        starts = _cut_evenly(spool, times, HOUR, first, last).astype("M8[s]").astype("M8[h]")
    else:
        starts = _cut_evenly(spool, times, DAY, first, last).astype("M8[s]").astype("M8[D]")
    return Periods(starts=starts, clock=reader.clock.name())


def _extremes(spool: Spool, times: _TimesOfPage) -> tuple[int, int]:
    pages = [(values.min(), values.max()) for values in map(times, spool.read([Role.TIME]))]
    return int(np.min(pages)), int(np.max(pages))


def _cut_evenly(spool: Spool, times: _TimesOfPage, length: int, first: int, last: int) -> np.ndarray:
    """Cut at the multiples of `length`, and give the starts of the periods that have rows."""
    origin = first // length
    is_present = np.zeros(last // length - origin + 1, bool)
    for page in spool.read([Role.TIME]):
        is_present[times(page) // length - origin] = True

    places = is_present.cumsum(dtype=np.int32) - 1
    spool.derive(Derived.PERIOD, [Role.TIME], lambda page: places[times(page) // length - origin])
    return (origin + np.flatnonzero(is_present)) * length


def _cut_numbers(spool: Spool) -> np.ndarray:
    numbers = np.zeros(0, np.int64)
    for page in spool.read([Role.TIME]):
        numbers = np.union1d(numbers, pl.Series(page[Role.TIME]).unique())
        if len(numbers) > _MOST_NUMBERS:
            times = operator.itemgetter(Role.TIME)
            first, last = _extremes(spool, times)
            return _cut_evenly(spool, times, (last - first) // _SPANS + 1, first, last)

    def places(page: Arrays) -> np.ndarray:
        return np.searchsorted(numbers, page[Role.TIME]).astype(np.int32)

    spool.derive(Derived.PERIOD, [Role.TIME], places)
    return numbers
