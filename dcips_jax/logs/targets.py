"""The target policies of an evaluation. Each gives its propensity of the logged action, a chunk at a time."""

import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_integer
from dcips_jax.logs.columns import ColumnFinder
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.policy_table import PolicyTable, unseen_note
from dcips_jax.logs.propensities import PropensityReader, as_vectors, holds_vectors
from dcips_jax.logs.vowpal.predictions import Predictions, is_predictions
from dcips_jax.tables.files import open_file
from dcips_jax.tables.source import Chunk
from dcips_jax.tables.text import TextFile

MAX_TARGETS = 20


class ParsedChunk(NamedTuple):
    rows: Chunk
    numbers: dict[str, np.ndarray]  # By column.
    propensities: PropensityReader


class Target:
    name: str
    label: str  # The name, made distinct from the others'.
    numeric: tuple[str, ...] = ()  # The columns that it reads as numbers.
    columns: tuple[str, ...] = ()  # Its other columns, beyond the action and the position.
    needs_action = needs_position = reads_text = False

    @property
    def all_columns(self) -> tuple[str, ...]:
        return (*self.numeric, *self.columns)

    def chances(self, chunk: ParsedChunk, roles: dict[str, str]) -> np.ndarray:
        raise NotImplementedError

    def notes(self, actions: set[str]) -> list[str]:
        """Called once the log is read, with the actions that it had."""
        return []


class Column(Target):
    """The log has the target's propensity."""

    def __init__(self, column: str, options: ReadOptions) -> None:
        self.name, self.numeric, self.is_indicator = column, (column,), True
        self.options = options

    def chances(self, chunk: ParsedChunk, roles: dict[str, str]) -> np.ndarray:
        values = chunk.propensities.read(chunk.rows, self.name, chunk.numbers)
        self.is_indicator = self.is_indicator and bool(np.isin(values, (0, 1)).all())
        return values

    def notes(self, actions: set[str]) -> list[str]:
        if self.options.target_propensity_of is not None:
            return []
        if self.options.propensity_of is not None:
            return [
                f"Column {self.name!r} is read as the target's chance of the logged action. If it too is one action's "
                "in every row, give --target-propensity-of."
            ]
        note = (
            f"Column {self.name!r} holds only 0 and 1, as the actions do, and is read as "
            "the target's probability of the "
            "logged action. If it is the action that the target would take, use --target-action-column."
        )
        return [note] * (self.is_indicator and actions == {"0", "1"})


class Weights(Target):
    """The log has the weight itself."""

    def __init__(self, column: str) -> None:
        self.name, self.numeric = column, (column,)


class Action(Target):
    """The log has the action that a deterministic target would have taken."""

    needs_action = True

    def __init__(self, column: str) -> None:
        self.name, self.columns, self.played = (
            column,
            (column,),
            pl.DataFrame(schema={"action": pl.String, "len": pl.UInt32}),
        )

    def chances(self, chunk: ParsedChunk, roles: dict[str, str]) -> np.ndarray:
        chosen = chunk.rows.choices(self.name)
        counts = chosen.to_frame("action").group_by("action").len()
        self.played = pl.concat([self.played, counts], how="vertical_relaxed").group_by("action").sum()
        return (chosen == chunk.rows.choices(roles["action"])).to_numpy().astype(float)

    def notes(self, actions: set[str]) -> list[str]:
        unseen = self.played.filter(~pl.col("action").is_in(list(actions))).sort("len", "action")
        hint = f" One is {unseen['action'][-1]!r}: check that both columns name actions alike." if len(unseen) else ""
        return [
            note + hint for note in unseen_note(unseen["len"].to_numpy().sum() / self.played["len"].to_numpy().sum())
        ]


class Uniform(Target):
    """Over `size` actions if given; else over those that each row offers; else over those in the log."""

    name = "uniform"

    def __init__(self, size: int | None, logged_actions: Callable[[], Iterator[pl.Series]]) -> None:
        self.size = None if size is None else check_integer("actions", size, 1, 10**12)
        self.needs_action, self.logged_actions = size is None, logged_actions

    @functools.cached_property
    def seen(self) -> int:
        return len(set().union(*(actions.unique().to_list() for actions in self.logged_actions())))

    def chances(self, chunk: ParsedChunk, roles: dict[str, str]) -> np.ndarray:
        frame = chunk.rows.frame
        if self.size is not None:
            return np.full(len(frame), 1 / self.size)
        if holds_vectors(frame[roles["logging"]]):
            return 1 / as_vectors(chunk.rows, roles["logging"]).list.len().to_numpy()
        offered = (
            frame[roles["offered"]] if "offered" in roles else pl.repeat(None, len(frame), dtype=pl.Int64, eager=True)
        )
        return 1 / (offered.fill_null(self.seen) if offered.has_nulls() else offered).to_numpy()

    def notes(self, actions: set[str]) -> list[str]:
        if self.size is None:
            if "seen" not in vars(self):
                return []
            return [
                f"The target is taken as uniform over the {self.seen:,} actions in the log; "
                "give --actions if there are more."
            ]
        if self.size < len(actions):
            raise InputError(
                f"The log has {len(actions):,} distinct actions, but actions is {self.size}; give their true number."
            )
        return unseen_note(1 - len(actions) / self.size if actions else 0)


class Table(Target):
    needs_action = True

    def __init__(self, name: str, table: PolicyTable) -> None:
        self.name, self.table, self.reads_text = name, table, table.is_text
        self.columns, self.needs_position = tuple(table.context_columns), table.by_position

    def chances(self, chunk: ParsedChunk, roles: dict[str, str]) -> np.ndarray:
        return self.table.look_up(chunk.rows, roles["action"], roles.get("position"))

    def notes(self, actions: set[str]) -> list[str]:
        return self.table.notes()


class Predicted(Target):
    """A file from `vw -p`. It has a line for unlabelled events too, so it is read before those are left out."""

    def __init__(self, name: str, predictions: Predictions) -> None:
        self.name, self.predictions, self.column = name, predictions, f"predicted by {id(self)}"

    def chances(self, chunk: ParsedChunk, roles: dict[str, str]) -> np.ndarray:
        return chunk.rows.frame[self.column].to_numpy()

    def notes(self, actions: set[str]) -> list[str]:
        return self.predictions.finish()


def find_targets(
    columns: ColumnFinder, options: ReadOptions, logged_actions: Callable[[], Iterator[pl.Series]]
) -> list[Target]:
    given, named = options.target, columns.named
    several = (
        isinstance(given, list | tuple)
        and bool(given)
        and not any(isinstance(x, int | float | list | tuple) for x in given)
    )
    policies = list(given) if several else [] if given is None else [given]
    if options.actions is not None and not any(map(_is_uniform, policies)):
        raise InputError("actions is the size of a uniform target; add --target uniform, or leave it out.")
    if "weight" in named:
        if policies or "target_action" in named:
            raise InputError("Both a target policy and a weight column are given; keep one.")
        return _labelled([Weights(column) for column in named["weight"]])
    if options.densities and (policies or "target_action" in named):
        raise InputError("With --densities the target must be a column of densities, not a table, actions or uniform.")

    targets: list[Target] = [Column(column, options) for column in named.get("target", ())]
    targets += map(Action, named.get("target_action", ()))
    targets += [_policy(policy, columns, options, logged_actions) for policy in policies]
    if not targets and "target_action" in columns.source.roles:
        targets = [Action(columns.source.roles["target_action"])]
    if not targets and columns.source.roles:
        raise InputError(f"{columns.source.name} names no target policy; give --target uniform, or the file of vw -p.")
    if not targets:
        targets = [Column(columns.require("target", ", or give --target uniform or --target TABLE"), options)]
    return _labelled(targets)


def _labelled(targets: list[Target]) -> list[Target]:
    check_integer("The number of targets", len(targets), 1, MAX_TARGETS)
    taken = {"logging"}
    for target in targets:
        target.label = next(name for name in _variants(target.name) if name not in taken)
        taken.add(target.label)
    return targets


def _variants(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name} ({number})" for number in range(2, MAX_TARGETS + 2))


def _is_uniform(policy: Any) -> bool:
    return isinstance(policy, str) and policy.casefold() == "uniform"


def _policy(
    policy: Any, columns: ColumnFinder, options: ReadOptions, logged_actions: Callable[[], Iterator[pl.Series]]
) -> Target:
    if _is_uniform(policy):
        if options.structure == "whole-list":
            raise InputError("A whole list needs each item's chance given those above it; give a target column.")
        return Uniform(options.actions, logged_actions)
    if not isinstance(policy, str | os.PathLike):
        return Table("target", PolicyTable(policy, columns.source, options))
    name, file = Path(policy).stem, open_file(Path(policy))
    if columns.source.roles and is_predictions(text := TextFile(file, options.encoding)):
        return Predicted(name, Predictions(text))
    return Table(name, PolicyTable(file, columns.source, options))
