"""Read a column of times: dates or timestamps, stored as such, as text or as Unix times, or else period numbers."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, Notice
from dcips_jax.tables import date_digits, dates
from dcips_jax.tables.chunks import FILL_IN, Chunk
from dcips_jax.tables.date_order import GIVE_ISO, choose_order
from dcips_jax.tables.dates import DAY, HOUR, MINUTE, Order
from dcips_jax.tables.names import TEXT_TYPES
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.zones import Clock

# Unix times from 2001 to 2033, in seconds. Later ones could be mistaken for numbers such as 2026030112.
_UNIX_TIMES = (1e9, 2e9)
_UNIX_TICKS = (1, 10**3, 10**6, 10**9)  # To the second.
_LARGEST_NUMBER = 1e18
_CALENDAR = (-(2**33), 2**33)  # Seconds, for the years 1700 to 2240.
_PLAIN_ORDERS = [Order.ISO, Order.COMPACT]  # A value shows by itself that it is in one of these.


class TimeReader:
    """Reads one column, a chunk at a time, as whole numbers.

    `is_calendar` tells whether they are instants, which `clock` turns into times of day, or else period numbers.
    """

    def __init__(self, column: str, numbers: NumberReader, read_again: Callable[[], Iterable[Chunk]]) -> None:
        """`read_again` gives the whole column once more, to settle the order of day, month and year."""
        self.is_calendar: bool | None = None
        self.clock = Clock(column)
        self._column = column
        self._numbers = numbers
        self._read_again = read_again
        self._local_order: Order | None = None
        self._digit_layout: str | None = None
        self._notices: list[Notice] = []
        self._ends_in_year = False

    def read(self, chunk: Chunk) -> np.ndarray:
        values = chunk.frame[self._column]
        chunk.refuse(self._column, values.is_null(), "the value is missing", FILL_IN)

        if values.dtype in (pl.Date, pl.Datetime):
            times = self._read_stored(values)
            is_calendar = True
        elif values.dtype.is_numeric() or re.fullmatch(r"[+-]?\d+([.,]\d+)?(e\+?\d+)?", _first_text(values)):
            times, is_calendar = self._read_numbers(chunk)
        elif values.dtype in TEXT_TYPES:
            times = self._read_text(chunk)
            is_calendar = True
        else:
            raise InputError(f"{chunk.name}, column {self._column!r} holds {values.dtype}. {GIVE_ISO}")

        if self.is_calendar not in (None, is_calendar):
            raise InputError(f"{chunk.place(0)}, column {self._column!r}: dates and period numbers are mixed.")
        self.is_calendar = is_calendar
        if is_calendar and not _CALENDAR[0] < times.min() <= times.max() < _CALENDAR[1]:
            is_outside = (times <= _CALENDAR[0]) | (times >= _CALENDAR[1])
            chunk.refuse(self._column, is_outside, "the year is not from 1700 to 2240", FILL_IN)
        return times

    def notices(self) -> list[Notice]:
        """What there is to say once the last chunk is read."""
        return [*self._notices, *self.clock.notices()]

    def _read_stored(self, values: pl.Series) -> np.ndarray:
        if values.dtype == pl.Date:
            return self._without_offset(values.to_physical().to_numpy().astype(np.int64) * DAY)

        assert isinstance(values.dtype, pl.Datetime)
        instants = values.dt.epoch("s")
        if values.dtype.time_zone in (None, "UTC"):
            return self._without_offset(instants.to_numpy())
        self.clock.add(instants, offsets=values.dt.replace_time_zone(None).dt.epoch("s") - instants)
        return instants.to_numpy()

    def _without_offset(self, instants: np.ndarray) -> np.ndarray:
        self.clock.add(pl.Series([instants.min(), instants.max()]), offsets=pl.Series([0, 0]))
        return instants

    def _read_numbers(self, chunk: Chunk) -> tuple[np.ndarray, bool]:
        """The times, and whether they are instants. Fractions are dropped."""
        numbers = self._numbers.read(chunk, [self._column])[self._column]
        for ticks in _UNIX_TICKS:
            is_unix = (numbers >= _UNIX_TIMES[0] * ticks) & (numbers < _UNIX_TIMES[1] * ticks)
            if is_unix.any():
                chunk.refuse(self._column, ~is_unix, "not a Unix time like the others", FILL_IN)
                return self._without_offset((numbers / ticks).astype(np.int64)), True

        # 14102000 may be a day of the year 2000, or an hour of the 20th. The rest of the column tells.
        if self.is_calendar is None and date_digits.end_in_years(numbers):
            whole = [self._numbers.read(each, [self._column])[self._column] for each in self._read_again()]
            self._ends_in_year = date_digits.end_in_years(np.concatenate(whole))
        if self._ends_in_year:
            return self._read_text(chunk), True

        if self.is_calendar is not False:
            self._digit_layout = self._digit_layout or date_digits.find_layout(numbers)
        if self._digit_layout is not None:
            times = date_digits.parse_digits(numbers, self._digit_layout)
            chunk.refuse(self._column, times.is_null(), f"not a time as {self._digit_layout}, like the others", FILL_IN)
            return self._without_offset(times.to_numpy()), True

        chunk.refuse(self._column, np.abs(numbers) > _LARGEST_NUMBER, "the number is too large for a time", GIVE_ISO)
        return np.floor(numbers).astype(np.int64), False

    def _read_text(self, chunk: Chunk) -> np.ndarray:
        values = self._text_of(chunk)
        text, ending, lacks_minutes = dates.shorten(values)

        # Times repeat, so it is quicker to parse each only once.
        parsed, misfits = _parse(text.unique(), ending, _PLAIN_ORDERS)
        if (misfits.str.strip_chars() == "").any():
            chunk.refuse(self._column, text.str.strip_chars() == "", "the value is missing", FILL_IN)
        if len(misfits):
            self._local_order = self._local_order or self._choose_order()
            local, misfits = _parse(misfits, ending, [self._local_order])
            parsed = pl.concat([parsed, local])
        if len(misfits):
            chunk.refuse(self._column, text.is_in(misfits.implode()), "not a date or a time", GIVE_ISO)

        instants = parsed["written"] - parsed["offset"]
        self.clock.add(instants, parsed["offset"])
        self.clock.add_names(parsed["zone"])
        places = text.cast(pl.Enum(parsed["text"])).to_physical().to_numpy()
        times = instants.to_numpy()[places]

        # In a zone such as India's, the minutes decide the hour of UTC.
        if lacks_minutes and (parsed["offset"] % HOUR != 0).any():
            return times + dates.minutes(values) * MINUTE
        return times

    def _text_of(self, chunk: Chunk) -> pl.Series:
        values = chunk.frame[self._column]
        return date_digits.with_slashes(values) if self._ends_in_year else values

    def _choose_order(self) -> Order:
        shortened = (dates.shorten(self._text_of(chunk)) for chunk in self._read_again())
        texts = pl.concat(each.text.unique() + each.ending for each in shortened)
        _, local_dates = _parse(texts.unique(), "", _PLAIN_ORDERS)
        order, self._notices = choose_order(self._column, local_dates.sort())
        return order


def _parse(texts: pl.Series, ending: str, orders: list[Order]) -> tuple[pl.DataFrame, pl.Series]:
    """The `text` and the parts of the values that fit one of the orders, and the values that fit none."""
    fitting = []
    for order in orders:
        parsed = dates.parse_text(texts + ending, order).with_columns(text=texts)
        fitting.append(parsed.drop_nulls("written"))
        texts = texts.filter(parsed["written"].is_null())
        if texts.is_empty():
            break
    return pl.concat(fitting), texts


def look_like_times(values: pl.Series) -> bool:
    """Whether a few values are dates or timestamps, stored as such or as text."""
    if values.dtype in (pl.Date, pl.Datetime):
        return True
    if values.dtype != pl.String or values.is_null().all():
        return False
    text = values.drop_nulls().str.strip_chars()
    return text.str.contains(r"^(\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})([T ]\d|$)").all()


def _first_text(values: pl.Series) -> str:
    return str(values[0]).strip().lower() if values.dtype in TEXT_TYPES else ""
