"""What is counted while a log is read: its names, each action's rows, and where policies differ."""

import itertools
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.decision.lift import ROUNDING
from dcips_jax.tables.source import as_choices, as_names, holds_names

_RISK = 0.002  # The chance of blaming any action of a right log, by the bound below.
_TOLERATED = 1.05  # Rounded propensities can raise an action's mean this far.
_DECIMALS = range(2, 8)  # One decimal is taken to be exact: nobody rounds so far.


class Codes:
    """Numbers names from 0, alike in every chunk."""

    def __init__(self) -> None:
        self._categories = pl.Categories.random()
        self._alive = pl.Series(dtype=pl.Categorical(self._categories))  # The numbering lasts while a column uses it.
        self.count = 0

    def of(self, names: pl.Series) -> np.ndarray:
        coded = names.cast(self._alive.dtype)
        self._alive, codes = coded.head(1), coded.to_physical().to_numpy().astype(np.int32)
        self.count = max(self.count, int(codes.max()) + 1)
        return codes

    def names(self) -> list[str]:
        return [str(self._categories[code]) for code in range(self.count)]


class ActionTally:
    """For each action, mean(1[action] / propensity) is at most 1 in expectation. Far more proves a fault."""

    def __init__(self) -> None:
        self._sums: pl.DataFrame | None = None

    def add(self, actions: pl.Series, positions: pl.Series | None, chances: np.ndarray, copies: Any, mass: Any) -> None:
        if not holds_names(actions):
            return
        inverse = 1 / chances
        square_mass = mass * mass / copies
        terms = actions.to_frame("action").with_columns(
            mass=mass,
            square_mass=square_mass,
            inverse=mass * inverse,
            spread=square_mass * inverse * (inverse - 2 * _TOLERATED),
        )
        if positions is None:
            sums = terms.group_by("action").sum().with_columns(position=pl.lit(""))
        else:
            sums = terms.with_columns(position=positions).group_by("action", "position").sum()
        sums = sums.with_columns(action=as_choices(as_names(sums["action"])))
        earlier = [] if self._sums is None else [self._sums]
        self._sums = pl.concat([*earlier, sums], how="diagonal").group_by("action", "position").sum()

    def actions(self) -> set[str]:
        return set() if self._sums is None else set(self._sums["action"].drop_nulls().unique())

    def contradiction(self, design_effect: float) -> str | None:
        """A warning that names the worst action, if any is logged more often than its propensities allow.

        With S and V the sum and the sum of squares of 1[action] / propensity - 1, the chance that
        S - V log(1 + S / V) reaches x is about exp(-x) at most, whatever the propensities (Fan et al. 2015).
        """
        if self._sums is None:
            return None
        rows, square_rows = (pl.col(name).sum().over("position") for name in ("mass", "square_mass"))
        sums = self._sums.with_columns(rows=rows, square_rows=square_rows).drop_nulls("action")
        excess = (pl.col("inverse") - _TOLERATED * pl.col("rows")).clip(0)
        spread = (pl.col("spread") + _TOLERATED**2 * pl.col("square_rows")) * design_effect
        scaled = pl.col("square_rows") / pl.col("rows") * design_effect  # The mass of one independent row.
        evidence = (excess / scaled - spread / scaled**2 * (excess * scaled / spread).log1p()).fill_nan(0)
        blamed = sums.with_columns(evidence=evidence).filter(pl.col("evidence") > np.log(max(len(sums), 1) / _RISK))
        if blamed.is_empty():
            return None
        worst = blamed.sort("evidence", "action").row(-1, named=True)
        where = f" at position {worst['position']}" if worst["position"] else ""
        others = f" So do {len(blamed) - 1:,} more actions." * (len(blamed) > 1)
        return (
            f"The log contradicts its propensities: action {worst['action']!r}{where} is in {worst['mass']:,.0f} of "
            f"{worst['rows']:,.0f} rows, at a logged chance of about {worst['mass'] / worst['inverse']:.3g}.{others} "
            "Every estimate is then biased. Log the chance with which each action was really chosen; if users repeat, "
            "give --cluster-column."
        )


class Differences:
    """For each two policies, the segments in which some row's propensities differ by more than rounding."""

    def __init__(self, policies: int, segments: int) -> None:
        self.found = {pair: np.zeros(segments, bool) for pair in itertools.combinations(range(policies), 2)}

    def add(self, policies: list[np.ndarray], segments: np.ndarray | None, are_weights: bool) -> None:
        """`policies` are the logging policy and the targets: their propensities, or else their weights."""
        for (first, second), found in self.found.items():
            # A few rows settle nearly every case.
            for rows in (slice(0, 1024), slice(1024, None)):
                if segments is None and found[0]:
                    break
                codes = np.zeros(len(policies[0][rows]), int) if segments is None else segments[rows]
                unsettled = ~found[codes]
                one, other = policies[first][rows][unsettled], policies[second][rows][unsettled]
                found[codes[unsettled][_differ(one, other, are_weights)]] = True


def _differ(one: np.ndarray, other: np.ndarray, are_weights: bool) -> np.ndarray:
    gap = np.abs(one - other)
    differ = gap > (ROUNDING if are_weights else 1e-6) * np.maximum(one, other)
    if are_weights:
        return differ
    near = np.flatnonzero(differ & (gap <= 0.00501))
    for decimals, values in itertools.product(_DECIMALS, (one, other)):
        scaled = values[near] * 10**decimals
        # Float32 storage may have followed the rounding.
        is_rounded = np.abs(scaled - np.round(scaled)) <= 1.2e-7 * scaled
        differ[near[is_rounded & (gap[near] * 10**decimals <= 0.5001)]] = False
    return differ
