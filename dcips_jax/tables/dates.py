"""Dates and timestamps that are written as text. A value is used whole, or it is not read."""

import enum
import re
from typing import NamedTuple

import numpy as np
import polars as pl

DAY = 86_400  # Seconds.
HOUR = 3_600
MINUTE = 60

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES, 1)}
_FIRST_SHORT_YEAR = 1969  # Two digits stand for one of the hundred years from this one, as in POSIX.

_WEEKDAY = r"(?:(?:mon|tues?|wed|wednes|thu|thurs?|fri|sat|satur|sun)(?:day)?[., ]+)?"
_MONTH = r"(?P<month>\d\d?|[a-z]{3,9})"
_DAY = r"(?P<day>\d\d?)"
_YEAR = r"(?P<year>\d{4}|\d\d)"

_FRACTION = r"(?:[.,:]\d+)?"
_MINUTES_AND_SECONDS = (
    rf"[:.h][0-5]?\d(?:[:.][0-6]?\d{_FRACTION})?",  # 15:59:56
    rf"[0-5]\d(?:[0-6]\d{_FRACTION})?",  # 155956
    rf"[-_][0-5]\d(?:[-_][0-6]\d{_FRACTION})?",  # 15-59-56, as in the names of files.
)
_MINUTES = f"(?P<minute>{'|'.join(_MINUTES_AND_SECONDS)})?"
_HALF_OF_DAY = r"(?: *(?P<half>[ap])(?:\.? ?m)?\b\.?| *(?:h|hrs|uhr)\b)?"
_UTC = r"(?: *\(?(?P<utc>z|utc|gmt)\b)?"
_OFFSET = r"(?: *(?P<sign>[+-])(?P<offset_hours>1[0-4]|0?\d)(?::?(?P<offset_minutes>[0-5]\d))?(?: [+-]\d+)?)?\)?"
_ZONE_NAMES = (
    r"(?-i:[A-Z]{3,5}|[A-Z]T)|[a-z]{1,2}[sde]t",  # CET, ET
    r"[a-z]+/[a-z_/-]+",  # Europe/Paris
    r"eastern|central|mountain|pacific|[a-z ]+ time(?: \([a-z &]+\))?",
)
_ZONE_NAME = rf"(?: *[(\[]?(?P<zone>{'|'.join(_ZONE_NAMES)})[)\]]?)?"
_UPTIME = r"(?: m=\+[\d.]+)?"  # Go prints it after a time.
_TIME = rf"(?:(?:[t ,_-]+|,? at )(?P<hour>\d\d?){_MINUTES}{_HALF_OF_DAY}{_UTC}{_OFFSET}{_ZONE_NAME}{_UPTIME})?"

_PAST_THE_HOUR = r":[0-5][0-9](?::[0-6][0-9](?:\.[0-9]+)?)?"
_FIRST_COLON_IS_OF_CLOCK = r"^[^:]*([ T][0-9][0-9]?:[0-5][0-9]|$)"  # And not that of an offset.
_ISO_CLOCK = rf"^[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}[T ][0-9]{{2}}{_PAST_THE_HOUR}"
_ISO_HOUR_LENGTH = len("2026-03-01T12")


class Order(enum.Enum):
    """The orders in which the parts of a date are written."""

    ISO = rf"(?P<year>\d{{4}})[-/.]{_MONTH}(?:[-/.]{_DAY}|$)"
    COMPACT = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
    DAY = rf"{_DAY}[-/. ]+{_MONTH}[-/., ]+{_YEAR}"
    MONTH = rf"{_MONTH}[-/. ]+{_DAY}[-/., ]+{_YEAR}"
    YEAR = rf"(?P<year>\d\d)[-/. ]+{_MONTH}[-/. ]+{_DAY}"


class Shortened(NamedTuple):
    """Times as text, with few distinct values."""

    text: pl.Series
    ending: str = ""  # It follows each of them.
    lacks_minutes: bool = False


def shorten(values: pl.Series) -> Shortened:
    """Cut out the minutes and the seconds, where it is plain which they are. Nothing else is lost."""
    text = values.cast(pl.String).fill_null("")

    # A program writes each timestamp with the same ending, such as Z. Cutting that off is quickest.
    start = re.match(_ISO_CLOCK, text[0])
    if start is not None:
        ending = text[0][start.end() :]
        cell = pl.first().str
        fits = cell.slice(_ISO_HOUR_LENGTH).str.contains(f"^{_PAST_THE_HOUR}{pl.escape_regex(ending)}$")
        cut = text.to_frame().select(hour=cell.head(_ISO_HOUR_LENGTH), fits=fits)
        if cut["fits"].all():
            return Shortened(cut["hour"], ending=f":00:00{ending}", lacks_minutes=True)

    if text.str.contains(":", literal=True).any() and text.str.contains(_FIRST_COLON_IS_OF_CLOCK).all():
        return Shortened(text.str.replace(_PAST_THE_HOUR, ":00:00"), lacks_minutes=True)
    return Shortened(text)


def minutes(values: pl.Series) -> np.ndarray:
    """The minutes that `shorten` cut out."""
    text = values.cast(pl.String)
    digits = text.str.slice(text.str.find(":", literal=True) + 1, 2)
    return digits.cast(pl.Int64).fill_null(0).to_numpy()


def parse_text(text: pl.Series, order: Order) -> pl.DataFrame:
    """Read text whose dates are in this order.

    Returns:
        A row for each value. `written` is the time as it is written, to the minute, in seconds since 1970; it is null
        where the text is no such time. `offset` is the seconds by which that is ahead of UTC, and `zone` is UTC
        where the offset is given, or else the name of any zone.
    """
    tidy = text.str.normalize("NFKC").str.replace_many({"\u2212": "-", "\u200e": ""}).str.strip_chars()
    parts = tidy.str.extract_groups(f"(?i-u)^{_WEEKDAY}{order.value}{_TIME}$").struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False)

    short_year = (number("year") - _FIRST_SHORT_YEAR) % 100 + _FIRST_SHORT_YEAR
    year = pl.when(pl.col("year").str.len_bytes() == 2).then(short_year).otherwise(number("year"))
    named_month = pl.col("month").str.head(3).str.to_lowercase().replace_strict(_MONTHS, default=None)
    day = days_since_1970(year, number("month").fill_null(named_month), number("day").fill_null(1))

    half = pl.col("half").str.to_lowercase()
    written_hour = number("hour").fill_null(0)
    hour = (
        pl.when(half.is_null() & (written_hour <= 24))
        .then(written_hour)
        .when((half == "a") & (written_hour <= 12))
        .then(written_hour % 12)
        .when((half == "p") & (written_hour < 24))
        .then(written_hour % 12 + 12)
    )

    minute = pl.col("minute").str.extract("([0-9][0-9]?)").cast(pl.Int64).fill_null(0)
    unsigned_offset = number("offset_hours") * HOUR + number("offset_minutes").fill_null(0) * MINUTE
    return parts.select(
        written=day * DAY + hour * HOUR + minute * MINUTE,
        offset=pl.when(pl.col("sign") == "-").then(-unsigned_offset).otherwise(unsigned_offset).fill_null(0),
        zone=pl.when(pl.col("sign").is_not_null() | pl.col("utc").is_not_null()).then(pl.lit("UTC")).otherwise("zone"),
    )


def days_since_1970(year: pl.Expr, month: pl.Expr, day: pl.Expr) -> pl.Expr:
    """They are null where the calendar has no such date."""
    return pl.format("{}-{}-{}", year, month, day).str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)
