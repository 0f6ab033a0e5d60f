"""Ids that repeat, where no cluster is named: the rows of one user, or copies of one event.

A column that is named like a user's id needs only to repeat. Any other is judged on the log's first rows, by whether
the rows that share a value are alike as independent rounds would not be.
"""

import numpy as np
import polars as pl

from dcips_jax.logs import ids
from dcips_jax.logs.layout import Layout
from dcips_jax.logs.spool import Arrays
from dcips_jax.tables.source import Rows, as_names, holds_names

SAMPLE_ROWS = 50_000
_GLANCED_ROWS, _GLANCED_COLUMNS = 100, 500  # These show which columns could be ids.
_JUDGED_COLUMNS = 20
_FEWEST_VALUES = 20
_SURPRISE = 20  # Copies are so many that their rewards would agree by a chance of about exp(-20).
_AGREEING = 0.99
_STANDARD_ERRORS = 3.5
_ADDED_VARIANCE = 0.1  # Less than this share of the lift's variance is worth no warning.


class Repeats:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._roles = layout, layout.roles
        self._user_repeats = False
        self._sample: list[pl.DataFrame] = []
        self._rows = 0
        # Rows with a count are grouped by their features, so those repeat as a matter of course.
        self._is_judged = bool(layout.unused) and not self._roles.keys() & {"cluster", "count"}

    def add(self, rows: Rows, arrays: Arrays) -> None:
        self._user_repeats = self._user_repeats or self._has_repeated_user(rows)
        if self._is_judged and self._rows < SAMPLE_ROWS:
            self._sample.append(self._rounds(rows, arrays, SAMPLE_ROWS - self._rows))
        self._rows += len(rows.frame)

    def notes(self) -> list[str]:
        if self._user_repeats:
            return [_users_note(self._layout.user_id)]
        if not self._is_judged or self._rows <= _FEWEST_VALUES:
            return []

        rounds = pl.concat(self._sample)
        if rounds["weight"].n_unique() == 1:
            return []  # There is no lift to be too sure of.
        dependent = {}
        for names in self._candidates():
            sample = rounds.head(len(names)).with_columns(id=names.head(len(rounds))).drop_nulls("id")
            if "list" in sample.columns:
                sample = sample.unique("list", keep="first", maintain_order=True)
            if not _is_repeating_id(sample):
                continue
            if _are_copies(sample):
                return [_copies_note(names.name)]
            if not ids.is_time(names.drop_nulls()):
                dependent[names.name] = _dependence(sample, self._rows / len(rounds))
        column = max(dependent, key=dependent.__getitem__, default=None)
        return [_users_note(column)] if column is not None and dependent[column] > _STANDARD_ERRORS else []

    def _has_repeated_user(self, rows: Rows) -> bool:
        """The rows of one list share their user, and count as one."""
        column = self._layout.user_id
        if column is None or not holds_names(rows.frame[column]):
            return False
        users = as_names(rows.frame[column]).to_frame("user")
        if "list" in self._roles:
            users = users.with_columns(list=rows.keys(self._roles["list"])).unique()
        return users["user"].drop_nulls().is_duplicated().any()

    def _rounds(self, rows: Rows, arrays: Arrays, most: int) -> pl.DataFrame:
        """What is compared of each row: the first reward and weight, and its action and list if it has them."""
        rounds = pl.DataFrame({"reward": arrays["reward 0"][:most], "weight": arrays["weight 0"][:most]})
        rounds = rounds.with_columns(mass=arrays["sample_weight"][:most] if "sample_weight" in arrays else 1.0)
        for role in ("action", "list"):
            if role in self._roles:
                values = rows.frame[self._roles[role]].head(most)
                names = as_names(values) if holds_names(values) else pl.lit(None, pl.String)
                rounds = rounds.with_columns(names.alias(role))
        return rounds

    def _candidates(self) -> list[pl.Series]:
        """The first rounds' values, as names, in each column that could be an id."""
        source = self._layout.source
        columns = [name for name in dict.fromkeys(self._layout.unused) if name and not ids.names_a_feature(name)]
        if not columns:
            return []
        # A blank cell slows the reading of text only in the first column, so that is the reward.
        leading = self._roles.get("left_out", self._layout.metrics[0])
        glance = next(source.sample([leading, *columns[:_GLANCED_COLUMNS]], _GLANCED_ROWS), pl.DataFrame())
        columns = [name for name in columns if name in glance and ids.could_be_ids(glance[name])][:_JUDGED_COLUMNS]
        if not columns:
            return []

        chunks = []
        for chunk in source.sample([leading, *columns], SAMPLE_ROWS):
            if "left_out" in self._roles:
                chunk = chunk.filter(chunk[leading].is_null())
            chunks.append(pl.DataFrame([_names(chunk[column]) for column in columns]))
        return pl.concat(chunks).get_columns() if chunks else []


def _names(values: pl.Series) -> pl.Series:
    if holds_names(values):
        return as_names(values)
    return pl.repeat(None, len(values), dtype=pl.String, eager=True).alias(values.name)


def _is_repeating_id(sample: pl.DataFrame) -> bool:
    """It has many values, some repeat, and it does not merely describe the action."""
    if not _FEWEST_VALUES <= sample["id"].n_unique() < len(sample):
        return False
    return "action" not in sample or sample.n_unique(["action", "id"]) > sample["action"].n_unique()


def _are_copies(sample: pl.DataFrame) -> bool:
    """Whether rows that share an id agree in everything.

    A pair counts by how surprising its reward is, since most rows of a log of rare clicks agree anyway.
    """
    content = pl.struct(pl.exclude("id", "list")).hash()
    surprise = -(pl.len().over("reward") / pl.len()).log()
    rows = sample.select("id", content=content, surprise=surprise).sort("id", maintain_order=True)
    pairs = rows.select(
        agrees=pl.col("content") == pl.col("content").shift(),
        surprise=pl.max_horizontal("surprise", pl.col("surprise").shift()),
    ).filter(rows["id"] == rows["id"].shift())
    agreeing = float(pairs["surprise"].filter(pairs["agrees"]).sum())
    return agreeing > _SURPRISE and agreeing >= _AGREEING * float(pairs["surprise"].sum())


def _dependence(sample: pl.DataFrame, rows_per_sampled: float) -> float:
    """How much more alike the lift's terms are in rows of one id than of neighbouring ids, in standard errors.

    A row's term is (w - 1)(r - mean r). Neighbouring ages or prices are nearly as alike as equal ones, but
    neighbouring users are strangers. It is 0 where the likeness would add little to the lift's variance.
    """
    rewards, weights, mass = (sample[name].to_numpy() for name in ("reward", "weight", "mass"))
    terms = (weights - 1) * (rewards - np.average(rewards, weights=mass))
    terms = mass * (terms - np.average(terms, weights=mass))
    if not terms.any():
        return 0.0
    terms /= np.abs(terms).max()

    numbers = sample["id"].cast(pl.Int128, strict=False)
    groups = (sample["id"] if numbers.has_nulls() else numbers).rank("dense").to_numpy() - 1
    sizes = np.bincount(groups).astype(float)
    sums, squares, fourths = (np.bincount(groups, terms**power) for power in (1, 2, 4))

    # The mean product of two rows' terms, and its variance if the rows are independent.
    same_pairs = (sizes * (sizes - 1)).sum()
    same = (sums**2 - squares).sum() / same_pairs
    same_variance = 2 * (squares**2 - fourths).sum() / same_pairs**2
    neighbour_pairs = (sizes[1:] * sizes[:-1]).sum()
    neighbour = (sums[1:] * sums[:-1]).sum() / neighbour_pairs
    neighbour_variance = (squares[1:] * squares[:-1]).sum() / neighbour_pairs**2

    # An id's other rows may lie anywhere in the log, so their number can grow with it.
    added_variance = same * same_pairs / squares.sum() * rows_per_sampled
    if added_variance < _ADDED_VARIANCE or neighbour > same / 2:
        return 0.0
    return float((same - max(neighbour, 0)) / np.sqrt(same_variance + neighbour_variance))


def _users_note(column: str | None) -> str:
    return (
        f"Values of {column!r} repeat. If it names a user, that user's rows are not independent "
        f"and the intervals are too narrow; give --cluster-column {column}."
    )


def _copies_note(column: str) -> str:
    return (
        f"Values of {column!r} repeat, in rows that are copies of each other. An event that is logged twice counts "
        f"twice, and the intervals are too narrow; remove the copies, or give --cluster-column {column}."
    )
