"""Put times from several zones on one clock."""

import datetime
import functools
import re

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, Notice, Severity
from dcips_jax.tables.dates import DAY, HOUR

_STRETCH = 30 * DAY  # No place changes its clocks twice in so long.
_NAMES_OF_LONDON = ("GMT", "BST", "UTC", "UT")


class Clock:
    """Learns a column's zones, a chunk at a time, and then tells each instant's time on one clock.

    That is the clock as it is written if all times are from one place, which may change to summer time. Otherwise it
    is UTC. An instant is in seconds since 1970, by UTC, and a time without an offset counts as one.
    """

    def __init__(self, column: str) -> None:
        self._column = column
        self._spans: list[pl.DataFrame] = []  # The first and the last instant of each offset, in each stretch.
        self._names: dict[str, str] = {}  # For each zone that is known by name alone, one of its spellings.

    def add(self, instants: pl.Series, offsets: pl.Series) -> None:
        instant = pl.col("instant")
        groups = pl.DataFrame({"instant": instants, "offset": offsets}).group_by("offset", stretch=instant // _STRETCH)
        self._spans.append(groups.agg(first=instant.min(), last=instant.max()))

    def add_names(self, names: pl.Series) -> None:
        """Refuse the names of several zones, since one such as CST tells no offset."""
        for name in names.drop_nulls().unique().sort():
            self._names.setdefault(_place(name), name)
        if len(self._names) > 1:
            first, second, *_ = self._names.values()
            raise InputError(
                f"Column {self._column!r} has times in {first} and in {second}, and a zone's name does not tell its "
                "offset. Write all in one zone, or each with its offset, as in 2026-03-01 14:30-05:00."
            )

    def times(self, instants: np.ndarray) -> np.ndarray:
        """What the clock shows at these instants, once all have been added."""
        if self._changes is None:
            return instants
        starts = self._changes["first"].to_numpy()
        offsets = self._changes["offset"].to_numpy()
        if len(offsets) > 1:
            return instants + offsets[np.searchsorted(starts[1:], instants, side="right")]
        if offsets[0] == 0:
            return instants
        return instants + offsets[0]

    def name(self) -> str | None:
        """Such as UTC+05:30, if the clock is known to differ from UTC."""
        if self._changes is None or not self._changes["offset"].to_numpy().any():
            return None
        offsets = self._changes["offset"].unique(maintain_order=True)
        return " and ".join(str(datetime.timezone(datetime.timedelta(seconds=offset))) for offset in offsets)

    def notices(self) -> list[Notice]:
        if self._changes is not None or not self._spans:
            return []
        text = f"Column {self._column!r} has times from several zones, so its periods are those of UTC."
        return [Notice("several-zones", text, Severity.INFO)]

    @functools.cached_property
    def _changes(self) -> pl.DataFrame | None:
        """The `first` instant from which each `offset` holds, in order. None unless the times are from one place."""
        if not self._spans:
            return None
        spans = pl.concat(self._spans).group_by("offset", "stretch").agg(pl.min("first"), pl.max("last")).sort("first")
        do_overlap = (spans["first"] <= spans["last"].shift()).any()
        if do_overlap or np.ptp(spans["offset"].to_numpy()) > HOUR:
            return None
        return spans.filter(pl.col("offset").ne_missing(pl.col("offset").shift()))


def _place(zone: str) -> str:
    """A zone's name without its sign of standard or daylight time, so that EST and EDT are one."""
    if zone in _NAMES_OF_LONDON:
        return "GMT"
    return re.sub("(?i)[SD](?=[TZ]$)| (Standard|Daylight|Summer)", "", zone)
