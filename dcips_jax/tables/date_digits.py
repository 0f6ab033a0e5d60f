"""Dates and timestamps that are written as one number, such as 2026031415."""

import numpy as np
import polars as pl

from dcips_jax.tables.dates import DAY, HOUR, days_since_1970

# The ways in which a time is written as one number. Of two that fit alike, the earlier is taken.
_DIGIT_LAYOUTS = ("YYYYMMDD", "YYYYMMDDhh", "YYYYMMDDhhmm", "YYYYMMDDhhmmss", "YYMMDDhh", "YYMMDDhhmm", "YYMMDDhhmmss")


def find_layout(numbers: np.ndarray) -> str | None:
    """The layout, such as YYMMDDhh, in which the most numbers are times. It must fit over half of the distinct ones."""
    distinct = pl.Series(numbers).unique().to_numpy()
    length = len(f"{np.median(distinct):.0f}")
    fits = {layout: parse_digits(distinct, layout).count() for layout in _DIGIT_LAYOUTS if len(layout) == length}
    likely = [layout for layout in fits if fits[layout] > len(distinct) / 2]
    return max(likely, key=lambda layout: fits[layout], default=None)


def end_in_years(numbers: np.ndarray) -> bool:
    """Whether they are dates such as 14032026 or 3142026, from the year 2000 on."""
    if not 10**6 < numbers.min() <= numbers.max() < 32 * 10**6:
        return False
    years = np.unique(numbers % 10**4)
    days = np.unique(numbers // 10**4)
    return len(years) <= len(days) and 2000 <= years[0] <= years[-1] < 2100


def with_slashes(values: pl.Series) -> pl.Series:
    """Numbers that `end_in_years`, as text such as 14/03/2026."""
    return values.cast(pl.String).str.replace(r"^\s*(\d\d?)(\d\d)(\d{4})(\.0*)?\s*$", "${1}/${2}/${3}")


def parse_digits(numbers: np.ndarray, layout: str) -> pl.Series:
    """Seconds since 1970, to the hour. They are null where a number is no time from 1970 to 2099 in this layout."""
    digits = numbers.clip(0, 10 ** len(layout)).astype(np.int64)
    has_length = digits >= 10 ** (len(layout) - 1)

    # Fill out each to YYYYMMDDhhmmss.
    if not layout.startswith("YYYY"):
        digits += 20 * 10 ** len(layout)
    clock_digits = len(layout.lstrip("YMD"))
    digits *= 10 ** (len("hhmmss") - clock_digits)

    year = digits // 10**10
    minute = digits // 100 % 100
    second = digits % 100
    is_valid = has_length & (year >= 1970) & (year < 2100) & (minute < 60) & (second <= 60)

    hours = pl.Series(np.where(is_valid, digits // 10**4, 0))
    distinct = hours.unique()
    stamp = pl.first()  # YYYYMMDDhh
    day = days_since_1970(stamp // 10**6, stamp // 10**4 % 100, stamp // 100 % 100)
    hour = pl.when(stamp % 100 <= 24).then(stamp % 100)
    return hours.replace_strict(distinct, distinct.to_frame().select(day * DAY + hour * HOUR).to_series())
