"""Read a column of times: dates or timestamps, stored as such, as text or as Unix times, or else period numbers."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, Notice
from dcips_jax.tables.chunks import FILL_IN, Chunk
from dcips_jax.tables.numbers import NumberReader

DAY = 86_400  # Seconds.
HOUR = 3_600

# Unix times from 2001 to 2033, in seconds. Later ones could be mistaken for numbers such as 2026030112.
_UNIX_TIMES = (1e9, 2e9)
_UNIX_TICKS = (1, 10**3, 10**6, 10**9)  # To the second.
_COMPACT_DATES = (2.0e7, 2.1e7)  # Such as 20260301.
_COMPACT_CLOCKS = (10**2, 10**4, 10**6)  # The hour, minute and second that may follow one.
_LARGEST_NUMBER = 1e18
_CALENDAR = (-(2**33), 2**33)  # Seconds, for the years 1700 to 2240.

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES, 1)}
_CLOCK = r"(?:[t ,_]+(?P<hour>\d\d?)(?:[:.]\d\d){0,2}(?:[.,]\d+)? ?(?P<half>[ap]m)?.*)?$"
_YEAR_FIRST = r"^(?P<year>\d{4})[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?))?"
_DAY_FIRST = r"^(?P<day>\d\d?)[-/. ]+(?P<month>\d\d?|[a-z]{3,9})[-/., ]+(?P<year>\d{4}|\d\d)"
_MONTH_FIRST = r"^(?P<month>\d\d?|[a-z]{3,9})[-/. ]+(?P<day>\d\d?)[-/., ]+(?P<year>\d{4}|\d\d)"
_ISO_HOUR = r"^\d{4}-\d\d-\d\d[T ]\d\d:"
_ISO_HOUR_LENGTH = len("2026-03-01T12")

_GIVE_ISO = "Write times as 2026-03-01 or 2026-03-01 14:30, or give period numbers."


class TimeReader:
    """Reads one column, a chunk at a time, as whole numbers.

    `is_calendar` tells whether they are seconds since 1970, by the clock as it is written, or else period numbers.
    Text is read to the hour, and any zone that follows it is ignored.
    """

    def __init__(self, column: str, numbers: NumberReader, read_again: Callable[[], Iterable[Chunk]]) -> None:
        """`read_again` gives the whole column once more, to settle whether days or months come first."""
        self.is_calendar: bool | None = None
        self.notices: list[Notice] = []
        self._column = column
        self._numbers = numbers
        self._read_again = read_again
        self._local_order: str | None = None

    def read(self, chunk: Chunk) -> np.ndarray:
        values = chunk.frame[self._column]
        chunk.refuse(self._column, values.is_null(), "the value is missing", FILL_IN)

        if values.dtype in (pl.Date, pl.Datetime):
            times = _stored_seconds(values)
            is_calendar = True
        elif values.dtype.is_numeric() or re.fullmatch(r"[+-]?\d+([.,]\d+)?(e\+?\d+)?", _first_text(values)):
            times, is_calendar = self._read_numbers(chunk)
        elif values.dtype in (pl.String, pl.Categorical, pl.Enum):
            times = self._read_text(chunk)
            is_calendar = True
        else:
            raise InputError(f"{chunk.name}, column {self._column!r} holds {values.dtype}. {_GIVE_ISO}")

        if self.is_calendar not in (None, is_calendar):
            raise InputError(f"{chunk.place(0)}, column {self._column!r}: dates and period numbers are mixed.")
        self.is_calendar = is_calendar
        if is_calendar and not _CALENDAR[0] < times.min() <= times.max() < _CALENDAR[1]:
            is_outside = (times <= _CALENDAR[0]) | (times >= _CALENDAR[1])
            chunk.refuse(self._column, is_outside, "the year is not from 1700 to 2240", FILL_IN)
        return times

    def _read_numbers(self, chunk: Chunk) -> tuple[np.ndarray, bool]:
        """The times, and whether they are Unix times. Fractions, and a clock as in 202603011430, are dropped."""
        numbers = self._numbers.read(chunk, [self._column])[self._column]
        for ticks in _UNIX_TICKS:
            is_unix = (numbers >= _UNIX_TIMES[0] * ticks) & (numbers < _UNIX_TIMES[1] * ticks)
            if is_unix.any():
                chunk.refuse(self._column, ~is_unix, "not a Unix time like the others", FILL_IN)
                return (numbers / ticks).astype(np.int64), True

        for clock in _COMPACT_CLOCKS:
            if _COMPACT_DATES[0] * clock <= numbers.min() and numbers.max() < _COMPACT_DATES[1] * clock:
                return (numbers // clock).astype(np.int64), False

        chunk.refuse(self._column, np.abs(numbers) > _LARGEST_NUMBER, "the number is too large for a time", _GIVE_ISO)
        return np.floor(numbers).astype(np.int64), False

    def _read_text(self, chunk: Chunk) -> np.ndarray:
        text = _shortened(chunk.frame[self._column])
        chunk.refuse(self._column, text == "", "the value is missing", FILL_IN)

        # Times repeat, so it is quicker to parse each only once.
        distinct = text.unique()
        seconds = _parse(distinct, _YEAR_FIRST)
        if seconds.has_nulls():
            self._local_order = self._local_order or self._choose_order()
            seconds = seconds.fill_null(_parse(distinct, self._local_order))

        times = text.replace_strict(distinct, seconds)
        chunk.refuse(self._column, times.is_null(), "not a date or a time", _GIVE_ISO)
        return times.to_numpy()

    def _choose_order(self) -> str:
        """Whether the day or the month comes first. If both fit every date, they must put the dates in one order."""
        dates = pl.concat(_shortened(chunk.frame[self._column]).unique() for chunk in self._read_again()).unique()
        dates = dates.filter(_parse(dates, _YEAR_FIRST).is_null()).sort()
        day_first = _parse(dates, _DAY_FIRST)
        month_first = _parse(dates, _MONTH_FIRST)

        if day_first.null_count() != month_first.null_count():
            return _DAY_FIRST if day_first.null_count() < month_first.null_count() else _MONTH_FIRST
        if day_first.has_nulls() or day_first.equals(month_first) or dates.str.contains(r"^\d+\.").all():
            return _DAY_FIRST  # Dates with dots always start with the day.

        doubtful = dates.filter(day_first != month_first)[0]
        if not day_first.rank("dense").equals(month_first.rank("dense")):
            raise InputError(
                f"Column {self._column!r}: {doubtful!r} may start with the day or with the month, and which period is "
                f"the latest depends on that. {_GIVE_ISO}"
            )
        is_day_first = np.ptp(day_first.to_numpy()) < np.ptp(month_first.to_numpy())
        text = (
            f"Column {self._column!r}: {doubtful!r} is read with the {'day' if is_day_first else 'month'} first. The "
            "other way would change only the periods' names."
        )
        self.notices.append(Notice("date-order", text))
        return _DAY_FIRST if is_day_first else _MONTH_FIRST


def look_like_times(values: pl.Series) -> bool:
    """Whether a few values are dates or timestamps, stored as such or as text."""
    if values.dtype in (pl.Date, pl.Datetime):
        return True
    if values.dtype != pl.String or values.is_null().all():
        return False
    text = values.drop_nulls().str.strip_chars()
    return text.str.contains(r"^(\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})([T ]\d|$)").all()


def _first_text(values: pl.Series) -> str:
    return str(values[0]).strip().lower() if values.dtype in (pl.String, pl.Categorical, pl.Enum) else ""


def _stored_seconds(values: pl.Series) -> np.ndarray:
    if values.dtype == pl.Date:
        return values.to_physical().to_numpy().astype(np.int64) * DAY
    assert isinstance(values.dtype, pl.Datetime)
    if values.dtype.time_zone not in (None, "UTC"):
        values = values.dt.replace_time_zone(None)
    return values.dt.epoch("s").to_numpy()


def _shortened(values: pl.Series) -> pl.Series:
    """The values as trimmed text. Timestamps as programs write them are cut off after the hour."""
    text = values.cast(pl.String).fill_null("").str.strip_chars()
    if text.str.contains(_ISO_HOUR).all():
        return text.str.head(_ISO_HOUR_LENGTH)
    return text


def _parse(text: pl.Series, order: str) -> pl.Series:
    """Seconds since 1970, to the hour. They are null where the text is not a date in this order."""
    parts = text.str.to_lowercase().str.extract_groups(order + _CLOCK).struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False)

    year = pl.when(number("year") < 100).then(number("year") + 2000).otherwise(number("year"))
    month = number("month").fill_null(pl.col("month").str.head(3).replace_strict(_MONTHS, default=None))
    date = pl.format("{}-{}-{}", year, month, number("day").fill_null(1)).str.to_date("%Y-%m-%d", strict=False)

    hour = number("hour").fill_null(0)
    afternoon = 12 * (pl.col("half") == "pm")
    hour = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + afternoon)
    seconds = date.cast(pl.Int64) * DAY + pl.when(hour <= 24).then(hour) * HOUR
    return parts.select(seconds=seconds).to_series()
