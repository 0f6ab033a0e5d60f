"""A file or a frame, to validated rewards and weights. No row is dropped in silence."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, no_effect
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.logs import spool
from dcips_jax.logs.columns import NAMES
from dcips_jax.logs.layout import Layout, find_layout
from dcips_jax.logs.lists import OF_THE_LIST, Lists, group_lists
from dcips_jax.logs.misreadings import Misreadings
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.propensities import PropensityReader, holds_vectors
from dcips_jax.logs.roles import Role
from dcips_jax.logs.spool import Arrays, Spool
from dcips_jax.logs.tallies import ActionTally, Codes, Differences
from dcips_jax.logs.targets import Action, Column, ParsedChunk, Weights
from dcips_jax.logs.treatment import TreatmentTally
from dcips_jax.logs.vowpal.rounds import EventFilter
from dcips_jax.tables import source as tables
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.source import Chunk

MAX_SEGMENTS = 200
_LARGEST_REWARD = 1e100  # Squared terms stay finite.
_LARGEST_COUNT = 1e12


@dataclasses.dataclass(frozen=True)
class CheckedLog:
    """The spool has a reward for each metric, a weight for each target, and the columns of other roles."""

    spool: Spool
    rows: int
    metrics: list[str]
    targets: list[str]
    roles: dict[str, Any]
    lists: Lists | None
    clusters: int | None
    segments: list[str]
    actions: ActionTally | None  # None where the actions cannot be checked against the propensities.
    treatment: TreatmentTally
    differences: Differences
    notices: list[Any]

    @property
    def structure(self) -> str:
        return self.lists.structure if self.lists else "bandit"

    def contradiction(self, design_effect: float) -> str | None:
        """A warning, if the logged actions belie their propensities."""
        if self.actions is None:
            return None
        return self.treatment.contradiction(design_effect) or self.actions.contradiction(design_effect)


def read_log(log: Any, options: ReadOptions, progress: Callable[[int], None] | None = None) -> CheckedLog:
    """`progress` is called with the rows read so far. Lists are held in memory, as their rows can be anywhere."""
    layout = find_layout(log, options)
    reader, kept, roles = _ChunkReader(layout, options), Spool(), layout.roles
    of_lists: list[tuple[Chunk, Arrays]] = []
    for chunk in layout.source.read(layout.columns()):
        rows, arrays = reader.read(chunk)
        if "list" in roles and arrays:
            of_lists.append((reader.for_lists(rows), arrays))
        elif arrays:
            kept.append({name: values for name, values in arrays.items() if name != "logging"})
        if progress:
            progress(reader.rows)
    if not reader.rows:
        raise InputError(f"{layout.source.name} has no round to evaluate. {' '.join(reader.events.notes())}".strip())

    lists = None
    if of_lists:
        names, numbers = zip(*of_lists, strict=True)
        lists = group_lists(tables.join(names), roles, layout.metrics, spool.join(numbers), options)
        kept.append(lists.arrays)
        lists = lists._replace(arrays={})
    kept.flush()

    notes = [*layout.source.notices, *layout.notes, *reader.notes()]
    checkable = not options.densities and options.list_propensities != "whole"
    return CheckedLog(
        kept,
        reader.rows,
        layout.metrics,
        [target.label for target in layout.targets],
        _reported_roles(layout),
        lists,
        reader.clusters.count if "cluster" in roles else None,
        reader.segments.names(),
        reader.actions if checkable else None,
        reader.treatment,
        reader.differences,
        notes,
    )


def _reported_roles(layout: Layout) -> dict[str, Any]:
    def one_or_list(columns: list[str]) -> Any:
        return columns[0] if len(columns) == 1 else columns

    roles: dict[str, Any] = {"reward": one_or_list(layout.metrics)} | layout.roles
    for role, kind in (("target", Column), ("weight", Weights), ("target_action", Action)):
        if columns := [target.name for target in layout.targets if isinstance(target, kind)]:
            roles[role] = one_or_list(columns)
    order = ["reward", "weight", "logging", "target", *NAMES]
    return {role: roles[role] for role in order if role in roles}


class _ChunkReader:
    def __init__(self, layout: Layout, options: ReadOptions) -> None:
        self.layout, self.roles, self.options = layout, layout.roles, options
        self.numbers = NumberReader(options.decimal)
        self.propensities = PropensityReader(options, self.numbers, self.roles.get("action"), "propensity_of")
        self.of_targets = PropensityReader(options, self.numbers, self.roles.get("action"), "target_propensity_of")
        self.clusters, self.segments, self.actions = Codes(), Codes(), ActionTally()
        self.treatment = TreatmentTally(self.roles, self.propensities.declared)
        self.differences = Differences(len(layout.targets) + 1, MAX_SEGMENTS)
        self.rows, self.events = 0, EventFilter(layout.roles, layout.targets)
        self.misreadings, self.saw_text = Misreadings(layout), False

    def read(self, rows: Chunk) -> tuple[Chunk, Arrays]:
        """The rows that are rounds, and their numbers."""
        rows, arrays = self.events.rounds(rows), {}
        if "count" in self.roles and len(rows.frame):
            counts = self._counts(rows)
            rows, arrays["count"] = rows.keep(counts > 0), counts[counts > 0]
        if not len(rows.frame):
            return rows, {}

        numbers = self._numbers(rows)
        arrays |= self._rewards(rows, numbers) | self._design(rows, numbers)
        if self.layout.has_weights:
            policies = [np.ones(len(rows.frame)), *(numbers[target.name] for target in self.layout.targets)]
            for target, weights in zip(self.layout.targets, policies[1:], strict=True):
                rows.refuse(
                    target.name, weights < 0, "the weight is negative", "A weight is target over logging propensity."
                )
        else:
            chunk, arrays["logging"] = ParsedChunk(rows, numbers, self.of_targets), self._logging(rows, numbers)
            policies = [arrays["logging"], *(target.chances(chunk, self.roles) for target in self.layout.targets)]
        for index, target in enumerate(self.layout.targets):
            with np.errstate(over="ignore"):
                arrays[Role.WEIGHT, index] = weights = policies[index + 1] / policies[0]
            culprit = self.roles.get("logging", target.name)
            rows.refuse(culprit, weights > MAX_WEIGHT, "the weight is above 1e30", "Check the propensities.")

        self.differences.add(policies, arrays.get("segment"), self.layout.has_weights)
        with np.errstate(over="ignore"):  # A propensity can be tiny where the target's is too.
            self._tally(rows, arrays)
        return rows, arrays

    def for_lists(self, rows: Chunk) -> Chunk:
        """What grouping needs for its messages, in types that are alike in every part."""
        names = {self.roles[role]: rows.keys(self.roles[role]) for role in ("list", "position") if role in self.roles}
        shown = [
            *self.layout.metrics,
            *(self.roles[x] for x in (*OF_THE_LIST.values(), "logging", "weight") if x in self.roles),
        ]
        blank = pl.repeat(None, len(rows.frame), eager=True)
        return Chunk(pl.DataFrame(dict.fromkeys(shown, blank) | names), rows.origins)

    def notes(self) -> list[str]:
        notes, actions = list(self.events.notes()), self.actions.actions()
        for target in self.layout.targets:
            several = len(self.layout.targets) > 1
            notes += [f"{target.label}: {note}" if several else note for note in target.notes(actions)]
        notes += self.misreadings.notes()
        if self.options.decimal and not (self.saw_text or any(target.reads_text for target in self.layout.targets)):
            notes.append(no_effect("--decimal", "the numbers are not stored as text"))
        return notes

    def _counts(self, rows: Chunk) -> np.ndarray:
        column = self.roles["count"]
        counts = self.numbers.read(rows, [column])[column]
        rows.refuse(
            column, counts < 0, "the count is negative", "A count is how many identical rounds a row stands for."
        )
        remedy = "If a row stands for others that were not kept, name the column with --sample-weight-column."
        remedy += " If the mark groups thousands, give the decimal one with --decimal."
        rows.refuse(column, counts != np.floor(counts), "the count is not a whole number", remedy)
        rows.refuse(column, counts > _LARGEST_COUNT, "the count is above 1e12", "Check the column.")
        return counts

    def _numbers(self, rows: Chunk) -> Arrays:
        """By column, whatever holds one number a row."""
        chances = [self.roles["logging"]] if "logging" in self.roles else []
        chances += [column for target in self.layout.targets for column in target.numeric]
        plain = [column for column in chances if self.layout.has_weights or not holds_vectors(rows.frame[column])]
        others = [self.roles[role] for role in ("predicted", "predicted_target", "sample_weight") if role in self.roles]
        columns = list(dict.fromkeys([*self.layout.metrics, *plain, *others]))
        self.saw_text |= any(rows.frame[column].dtype in (pl.String, pl.Categorical) for column in columns)
        logarithms = plain if self.options.log_probabilities and not self.layout.has_weights else []
        return self.numbers.read(rows, columns, infinite=logarithms)

    def _rewards(self, rows: Chunk, numbers: Arrays) -> Arrays:
        columns = {(Role.REWARD, index): column for index, column in enumerate(self.layout.metrics)}
        columns |= {role: self.roles[role] for role in ("predicted", "predicted_target") if role in self.roles}
        for name, column in columns.items():
            values = numbers[column]
            if max(values.max(), -values.min()) > _LARGEST_REWARD:
                rows.refuse(column, np.abs(values) > _LARGEST_REWARD, "the size is above 1e100", "Rescale the column.")
            if self.options.reward_range and name[0] is Role.REWARD:
                low, high = self.options.reward_range
                remedy = "Give the range of all possible rewards, as --reward-bound HIGH or LOW,HIGH."
                rows.refuse(
                    column, (values < low) | (values > high), f"the reward is outside [{low:g}, {high:g}]", remedy
                )
        arrays = {name: numbers[column] for name, column in columns.items()}
        if self.options.constant_model is not None:
            arrays |= dict.fromkeys(
                ("predicted", "predicted_target"), np.full(len(rows.frame), self.options.constant_model)
            )
        return arrays

    def _design(self, rows: Chunk, numbers: Arrays) -> Arrays:
        arrays = {}
        if column := self.roles.get("sample_weight"):
            arrays["sample_weight"] = values = numbers[column]
            remedy = "A sample weight is 1 over the chance that the row was kept."
            rows.refuse(column, values <= 0, "the sample weight is not above 0", remedy)
            rows.refuse(column, (values < 1e-18) | (values > 1e18), "the sample weight is beyond 1e-18 to 1e18", remedy)
        if column := self.roles.get("cluster"):
            arrays[Role.CLUSTER] = self.clusters.of(
                rows.keys(column, "Give a row whose user is unknown an id of its own.")
            )
        if column := self.roles.get("segment"):
            codes = self.segments.of(rows.keys(column, 'Give such rows a value of their own, such as "unknown".'))
            if self.segments.count > MAX_SEGMENTS:
                raise InputError(
                    f"{rows.name}, column {column!r} has more than {MAX_SEGMENTS} values, "
                    "the limit for segments; group "
                    "them first. If it names users, it is a --cluster-column."
                )
            arrays["segment"] = codes.astype(np.uint8)
        return arrays

    def _logging(self, rows: Chunk, numbers: Arrays) -> np.ndarray:
        column = self.roles["logging"]
        logging = self.propensities.read(rows, column, numbers)
        remedy = "A logged action had some chance, and clipping must not hide this; export more digits."
        if not self.options.log_probabilities and not logging.any():
            remedy += " If these are logarithms, give --log-probabilities."
        rows.refuse(column, logging == 0, "the logging propensity is zero, so the weight is infinite", remedy)
        return logging

    def _tally(self, rows: Chunk, arrays: Arrays) -> None:
        copies = arrays.get("count", 1.0)
        mass = copies * arrays.get("sample_weight", 1.0)
        if "action" in self.roles:
            positions = rows.keys(self.roles["position"]) if "position" in self.roles else None
            self.actions.add(rows.frame[self.roles["action"]], positions, arrays["logging"], copies, mass)
        treatment = self.roles.get("action") or self.roles.get("treatment")
        if treatment and "list" not in self.roles:
            self.treatment.add(rows.frame[treatment], arrays["logging"], copies, mass)
        self.misreadings.add(rows, arrays)
        self.rows += len(rows.frame)
