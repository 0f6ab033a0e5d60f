"""Tell from a whole column whether dates such as 03/04/26 start with the day, the month or the year."""

from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, Notice
from dcips_jax.tables.dates import DAY, Order, parse_text

GIVE_ISO = "Write times as 2026-03-01 or 2026-03-01 14:30, with a year of four digits, or give period numbers."

# With the year at the wrong end, days become years. That makes a log over so many times as long as it is.
_WRONG_END = 10

_SHORTEST_MONTH = 28  # Days.
_MONTHS_DIFFER = 3  # By so many days at most.

_Readings = dict[Order, pl.Series]  # The seconds since 1970 that the dates are in each order.


class Choice(NamedTuple):
    order: Order
    notices: list[Notice]


def choose_order(column: str, dates: pl.Series) -> Choice:
    """The order that fits all the dates. Where several do, they must agree on which date is the later."""
    readings = {order: parse_text(dates, order)["written"] for order in (Order.DAY, Order.MONTH, Order.YEAR)}
    fewest_misfits = min(seconds.null_count() for seconds in readings.values())
    readings = {order: seconds for order, seconds in readings.items() if seconds.null_count() == fewest_misfits}
    if fewest_misfits:
        return Choice(next(iter(readings)), [])  # The misfits are refused where they are met.

    if Order.DAY in readings and dates.str.contains(r"^\s*\d+\.").all():
        readings.pop(Order.MONTH, None)  # Those who write dots put the day before the month.

    if Order.YEAR in readings and len(readings) > 1:
        is_year_first = _is_year_first(readings, dates)
        if is_year_first:
            return _with_notice(column, dates[0], Order.YEAR, "The other dates make that the likelier.")
        if is_year_first is False:
            del readings[Order.YEAR]

    first, *others = readings.values()
    if all(other.equals(first) for other in others):
        return Choice(next(iter(readings)), [])

    doubtful = dates.filter(np.any([other != first for other in others], axis=0))[0]
    if not all(other.rank("dense").equals(first.rank("dense")) for other in others):
        starts = " or with the ".join(order.name.lower() for order in readings)
        raise InputError(
            f"Column {column!r}: {doubtful!r} may start with the {starts}, and which period is the latest depends on "
            f"that. {GIVE_ISO}"
        )
    shortest = min(readings, key=lambda order: _length(readings[order]))
    return _with_notice(column, doubtful, shortest, "Another order would change only the periods' names.")


def _with_notice(column: str, date: str, order: Order, reason: str) -> Choice:
    text = f"Column {column!r}: {date!r} is read with the {order.name.lower()} first. {reason}"
    return Choice(order, [Notice("date-order", text)])


def _is_year_first(readings: _Readings, dates: pl.Series) -> bool | None:
    """At which end a year of two digits is. None if the dates do not tell."""
    year_first = readings[Order.YEAR]
    year_last = [seconds for order, seconds in readings.items() if order is not Order.YEAR]
    if _are_evenly_spaced(year_first) != any(map(_are_evenly_spaced, year_last)):
        return _are_evenly_spaced(year_first)

    shortest = min(map(_length, year_last))
    if shortest > _WRONG_END * _length(year_first):
        return True
    is_as_in_spreadsheets = dates.str.contains(r"^\s*\d+\W+[A-Za-z]").all()  # 14-Mar-26
    if _length(year_first) > _WRONG_END * shortest or is_as_in_spreadsheets:
        return False
    return None


def _length(seconds: pl.Series) -> int:
    return int(np.ptp(seconds.to_numpy()))


def _are_evenly_spaced(seconds: pl.Series) -> bool:
    """Whether the dates are days, weeks, months or the like in a row."""
    gaps = np.diff(np.unique(seconds.to_numpy() // DAY))
    if len(gaps) < 2:
        return False
    leeway = _MONTHS_DIFFER if gaps.min() >= _SHORTEST_MONTH else 0
    return bool(np.ptp(gaps) <= leeway)
