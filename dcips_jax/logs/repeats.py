"""Ids that repeat, where no cluster is named: the rows of one user, or copies of one event.

A column that is named like a user's id needs only to repeat. Any other is judged on the log's first rounds, which are
kept while the log is read. Its unused columns are then read for as many rounds, and put beside them.
"""

import contextlib

import numpy as np
import polars as pl

from dcips_jax.logs import ids, likeness
from dcips_jax.logs.layout import Layout
from dcips_jax.logs.roles import Role
from dcips_jax.logs.spool import Arrays
from dcips_jax.tables.source import Chunk, as_names, holds_names

_GLANCED_ROWS, _GLANCED_COLUMNS = 100, 500  # These show which columns could be ids.
JUDGED_ROWS, _JUDGED_COLUMNS = 50_000, 20
FOLLOWED_ROWS, _FOLLOWED_COLUMNS = 500_000, 2  # An id that has not repeated by then is followed further, for copies.
_STANDARD_ERRORS = 3.5


class Repeats:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._roles = layout, layout.roles
        self._user_repeats = False
        self._first_rounds: list[pl.DataFrame] = []
        self._rows = 0
        # Rows with a count are grouped by their features, so those repeat as a matter of course.
        is_judged = not self._roles.keys() & {"cluster", "count"}
        self._candidates = self._find_candidates() if is_judged else []

    def add(self, rows: Chunk, arrays: Arrays) -> None:
        self._user_repeats = self._user_repeats or self._has_repeated_user(rows)
        if self._candidates and self._rows < FOLLOWED_ROWS:
            self._first_rounds.append(self._rounds(rows, arrays))
        self._rows += len(rows.frame)

    def notes(self) -> list[str]:
        if self._user_repeats:
            return [_users_note(self._layout.user_id)]

        samples = self._samples(self._candidates, JUDGED_ROWS)
        for_copies = dict(samples)
        if self._rows > JUDGED_ROWS:
            distinct = [column for column, sample in samples.items() if sample["id"].n_unique() > 0.99 * len(sample)]
            for_copies |= self._samples(distinct[:_FOLLOWED_COLUMNS], FOLLOWED_ROWS)
        for column, sample in for_copies.items():
            if likeness.are_copies(sample):
                return [_copies_note(column)]

        rows_per_sampled = max(self._rows / JUDGED_ROWS, 1)
        dependence = {}
        for column, sample in samples.items():
            if ids.hints_at_a_user(column) or not (ids.is_time(column, sample["id"]) or likeness.is_category(sample)):
                dependence[column] = likeness.dependence(sample, rows_per_sampled)
        if max(dependence.values(), default=0) > _STANDARD_ERRORS:
            return [_users_note(max(dependence, key=dependence.__getitem__))]
        return []

    def _has_repeated_user(self, rows: Chunk) -> bool:
        """The rows of one list share their user, and count as one."""
        column = self._layout.user_id
        if column is None or not holds_names(rows.frame[column]):
            return False
        users = as_names(rows.frame[column]).to_frame("user")
        if "list" in self._roles:
            users = users.with_columns(list=rows.keys(self._roles["list"])).unique()
        return users["user"].drop_nulls().is_duplicated().any()

    def _rounds(self, rows: Chunk, arrays: Arrays) -> pl.DataFrame:
        """The columns of a sample but for its id. The weight is that of a mixture of the targets."""
        shares = np.arange(1, len(self._layout.targets) + 1)  # Unequal, so that opposite targets do not cancel.
        rounds = pl.DataFrame({"reward": arrays[Role.REWARD, 0]}).with_columns(
            weight=sum(share * arrays[Role.WEIGHT, index] for index, share in enumerate(shares / shares.sum())),
            mass=arrays.get("sample_weight", 1.0),
            logging=arrays.get("logging", 1.0),
            action=_as_ids(rows.frame[self._roles["action"]]).hash() if "action" in self._roles else 0,
        )
        return rounds.with_columns(list=rows.keys(self._roles["list"])) if "list" in self._roles else rounds

    def _find_candidates(self) -> list[str]:
        columns = [name for name in dict.fromkeys(self._layout.unused) if name and not ids.names_a_feature(name)]
        glance = self._first_values(columns[:_GLANCED_COLUMNS], _GLANCED_ROWS)
        return [values.name for values in glance if ids.could_be_ids(values)][:_JUDGED_COLUMNS]

    def _samples(self, columns: list[str], count: int) -> dict[str, pl.DataFrame]:
        """By column, the first rounds with that column as their id. A list is stood for by its first row."""
        samples = {}
        for values in self._first_values(columns, count):
            rounds = pl.concat(self._first_rounds).head(len(values))
            sample = rounds.with_columns(id=values.head(len(rounds))).drop_nulls("id")
            if "list" in self._roles:
                sample = sample.unique("list", keep="first", maintain_order=True).drop("list")
            samples[values.name] = sample
        return samples

    def _first_values(self, columns: list[str], count: int) -> list[pl.Series]:
        """The rounds' values among the first rows. They end early where the columns cannot be read."""
        if not columns:
            return []
        # Text is read fastest when its first column is never blank, as the reward is not.
        wanted = [self._layout.metrics[0], *columns, *filter(None, [self._roles.get("left_out")])]
        chunks = []
        # The evaluation does not need these columns, so nothing that they hold may stop it.
        with contextlib.suppress(Exception, pl.exceptions.PanicException):
            for chunk in self._layout.source.sample(wanted, count):
                if "left_out" in self._roles:
                    chunk = chunk.filter(chunk[self._roles["left_out"]].is_null())
                chunks.append(pl.DataFrame([_as_ids(chunk[column]) for column in columns]))
        return pl.concat(chunks).get_columns() if chunks else []


def _as_ids(values: pl.Series) -> pl.Series:
    """As text, or all null. Only floats and bytes need tidying for equal values to look equal."""
    if not holds_names(values):
        return pl.repeat(None, len(values), dtype=pl.String, eager=True).alias(values.name)
    if values.dtype.is_temporal():
        # By number, as dates such as infinity cannot be written out.
        return (ids.TIME_MARK + values.to_physical().cast(pl.String)).alias(values.name)
    if values.dtype.is_float() or values.dtype == pl.Binary:
        return as_names(values)
    return values.cast(pl.String).replace("", None)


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
