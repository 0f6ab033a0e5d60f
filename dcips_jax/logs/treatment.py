"""Logs of two actions, whose propensities may all be one action's, as causal inference's propensity score is.

Such a column p has three readings: it is the probability of the logged action, of the first action, or of the second.
Each reading gives every row its e, the probability of the first action. Let a be 1 where that action was logged, and
0 elsewhere. Under the true reading, a - e and (a - e)(e - 1/2) both have mean 0.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.source import as_choices, as_names, holds_names

_LOGGED = ""  # A reading is named by its action, and no action has this name.
_CACHED_ROWS = 2**14  # Arrays of this length stay in the processor's cache, which halves the time.
_EVIDENCE = 3.5  # For many rows, this is 2.6 standard errors.
_BETTER = 3  # Another reading is suggested if the evidence against it is this many times smaller.


class _Sums(NamedTuple):
    """Over one action's rows, by mass. A row's tilt is its logged propensity less 1/2."""

    mass: float
    tilt: float
    square_tilt: float
    variance: float  # Of a - e. This and the next are alike under every reading.
    tilted_variance: float  # Of (a - e)(e - 1/2).


def action_name(action: object, flag: str) -> str:
    """An action that the user names, as the log's actions are spelt once they are read."""
    name = as_choices(as_names(pl.Series([str(action)])))[0]
    if name is None:
        raise InputError(f"{flag} is blank; name the action that the propensities are of, such as 1.")
    return name


class TreatmentTally:
    def __init__(self, roles: dict[str, str], declared: str | None) -> None:
        """`declared` is the action that the user said the logging column is of."""
        self._roles = roles
        self._declared = _LOGGED if declared is None else declared
        self._sums: dict[str, np.ndarray] = {}
        self._is_binary = True
        self._largest_mass = self._largest_tilt = 0.0

    def add(
        self, actions: pl.Series, propensities: np.ndarray, copies: np.ndarray | float, mass: np.ndarray | float
    ) -> None:
        """`propensities` are those of the logged actions, under the declared reading."""
        self._is_binary = self._is_binary and _could_be_binary(actions)
        if not self._is_binary:
            return
        values = actions.unique().drop_nulls()
        names = as_choices(as_names(values))
        self._is_binary = len(self._sums.keys() | set(names.drop_nulls())) <= 2
        if not self._is_binary:
            return

        masks = {name: np.zeros(len(actions), bool) for name in names.drop_nulls()}
        for index, name in enumerate(names):
            if name is not None:
                masks[name] |= (actions == values.slice(index, 1)).fill_null(False).to_numpy()
        for start in range(0, len(actions), _CACHED_ROWS):
            rows = slice(start, start + _CACHED_ROWS)
            terms = _terms(propensities[rows], _part(copies, rows), _part(mass, rows))
            for name, is_its in masks.items():
                self._sums[name] = self._sums.get(name, 0) + terms @ is_its[rows].astype(float)
        self._largest_mass = max(self._largest_mass, float(np.max(mass / copies)))
        self._largest_tilt = max(self._largest_tilt, propensities.max() - 0.5, 0.5 - propensities.min())

    def contradiction(self, design_effect: float) -> str | None:
        """A warning, if the log speaks against the declared reading, and much less against another."""
        if not self._is_binary or len(self._sums) != 2:
            return None
        against = {reading: self._evidence(reading, design_effect) for reading in (_LOGGED, *sorted(self._sums))}
        best = min(against, key=against.__getitem__)
        if against[self._declared] < max(_EVIDENCE, _BETTER * against[best]):
            return None

        remedy = "leave out --propensity-of" if best == _LOGGED else f"give --propensity-of {best}"
        if "action" not in self._roles:
            # The column only has the name of a treatment, so a reading must fit it outright.
            if against[best] >= _EVIDENCE:
                return None
            remedy += f" --action-column {self._roles['treatment']}"
        return (
            f"Column {self._roles['logging']!r} looks like the chance of {_called(best)} in every row, and not of "
            f"{_called(self._declared)}. Every estimate is then biased. If it is, {remedy}."
        )

    def _evidence(self, reading: str, design_effect: float) -> float:
        """The larger of the two means' Bernstein exponents: x is reached with a chance of about exp(-x) at most."""
        plain = tilted = variance = tilted_variance = 0.0
        for side, name in zip((1, -1), sorted(self._sums), strict=True):
            sums = _Sums(*self._sums[name])
            # The sums are of the declared reading. Where this one differs, the propensity is 1 less that.
            is_flipped = _is_of(name, reading) != _is_of(name, self._declared)
            tilt = -sums.tilt if is_flipped else sums.tilt

            # With q the logged action's probability under this reading, a - e is side (1 - q), and e - 1/2 is
            # side (q - 1/2).
            plain += side * (sums.mass / 2 - tilt)
            tilted += tilt / 2 - sums.square_tilt
            variance += sums.variance
            tilted_variance += sums.tilted_variance

        largest_term = self._largest_mass * design_effect
        return max(
            _bernstein(plain, variance * design_effect, largest_term),
            _bernstein(tilted, tilted_variance * design_effect, largest_term * self._largest_tilt),
        )


def _terms(propensities: np.ndarray, copies: np.ndarray | float, mass: np.ndarray | float) -> np.ndarray:
    """What each row adds to the fields of `_Sums`, shaped (fields, rows)."""
    tilt = propensities - 0.5
    square_tilt = tilt * tilt
    variance = (0.25 - square_tilt) * (mass * mass / copies)
    return np.stack(np.broadcast_arrays(mass, mass * tilt, mass * square_tilt, variance, variance * square_tilt))


def _part(values: np.ndarray | float, rows: slice) -> np.ndarray | float:
    return values[rows] if isinstance(values, np.ndarray) else values


def _could_be_binary(actions: pl.Series) -> bool:
    """A quick look, which allows for a few spellings of each action."""
    return holds_names(actions) and not actions.dtype.is_temporal() and actions.head(1000).n_unique() < 10


def _is_of(action: str, reading: str) -> bool:
    """Whether the column has this action's own probability in the rows that logged it."""
    return reading in (_LOGGED, action)


def _bernstein(total: float, variance: float, largest_term: float) -> float:
    spread = 2 * (max(variance, 0) + largest_term * abs(total) / 3)
    return total**2 / spread if spread else 0.0


def _called(reading: str) -> str:
    return "the logged action" if reading == _LOGGED else f"action {reading!r}"
