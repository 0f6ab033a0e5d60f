"""Turn each chunk of a log into checked arrays, and show it to the checks that look at the whole log."""

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, Notice, no_effect, option
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.logs.checks.action_counts import ActionTally
from dcips_jax.logs.checks.misreadings import Misreadings
from dcips_jax.logs.checks.policy_differences import Differences
from dcips_jax.logs.checks.support import SupportTally
from dcips_jax.logs.checks.treatment import TreatmentTally
from dcips_jax.logs.layout import even_split
from dcips_jax.logs.layout.layout import LogLayout
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.propensities import PropensityReader, holds_vectors
from dcips_jax.logs.schema.roles import ColumnKey, ReadAs, Role, role_of
from dcips_jax.logs.sources.vowpal.rounds import EventFilter
from dcips_jax.logs.storage.checked_chunk import CheckedChunk
from dcips_jax.logs.storage.codes import Codes
from dcips_jax.logs.storage.spool import Arrays
from dcips_jax.logs.targets.policies import ParsedChunk
from dcips_jax.tables.chunks import FILL_IN, Chunk
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.times import TimeReader

MAX_SEGMENTS = 200  # Their codes are kept in one byte.

_NumbersByColumn = dict[str, np.ndarray]


class ChunkReader:
    """Reads the chunks of one log in order. Its public attributes hold what it has learnt from them so far."""

    def __init__(self, layout: LogLayout, options: ReadOptions) -> None:
        self._layout = layout
        self._roles = layout.roles
        self._options = options

        self.codes: dict[ColumnKey, Codes] = {}
        self._numeric_columns: dict[ColumnKey, str] = {}
        for key, column in layout.keyed_columns.items():
            if role_of(key).traits.read_as is ReadAs.CODES:
                self.codes[key] = Codes()
            elif role_of(key).traits.read_as is ReadAs.NUMBERS and key is not Role.COUNT:  # The counts are read first.
                self._numeric_columns[key] = column

        self._optional_columns = [
            column for key, column in self._numeric_columns.items() if role_of(key).traits.may_be_missing
        ]

        action = layout.roles.get(Role.ACTION)
        self._number_reader = NumberReader(options.decimal)
        self._logging_reader = PropensityReader(options, self._number_reader, action, "propensity_of")
        self._target_reader = PropensityReader(options, self._number_reader, action, "target_propensity_of")
        self._given_propensity = even_split.given_propensity(options)
        self._has_read_text = False

        self.times: TimeReader | None = None
        if Role.TIME in self._roles:
            column = self._roles[Role.TIME]
            self.times = TimeReader(column, self._number_reader, lambda: layout.source.read([column]))

        self.rows = 0
        self._events = EventFilter(layout.roles, layout.targets)
        self.actions = ActionTally(is_split_given=self._given_propensity is not None)
        self.treatment = TreatmentTally(layout.roles, self._logging_reader.declared_action)
        self.support = SupportTally()
        self.differences = Differences(policies=1 + len(layout.targets), segments=MAX_SEGMENTS)
        self.misreadings = Misreadings(layout)

    def read(self, chunk: Chunk) -> CheckedChunk | None:
        """Check the next chunk. The result is None if none of its rows is a round."""
        chunk = self._events.rounds(chunk)
        arrays: Arrays = {}
        if Role.COUNT in self._roles and not chunk.frame.is_empty():
            counts = self._read_counts(chunk)
            has_rounds = counts > 0
            chunk = chunk.keep(has_rounds)
            arrays[Role.COUNT] = counts[has_rounds]
        if chunk.frame.is_empty():
            return None

        numbers = self._read_plain_columns(chunk)
        arrays |= self._numeric_arrays(chunk, numbers)
        arrays |= self._coded_arrays(chunk)
        if self.times is not None:
            arrays[Role.TIME] = self.times.read(chunk)

        # `policies` has the logging policy's propensities, and then each target's. Ready-made weights are treated as
        # the targets' propensities, against a logging propensity of 1.
        if self._layout.has_weights:
            logging = None
            policies = [np.ones(len(chunk.frame)), *self._given_weights(chunk, numbers)]
        else:
            logging = self._logging_propensities(chunk, numbers)
            policies = [logging, *self._target_propensities(chunk, numbers)]
        arrays |= self._weights(chunk, policies)

        checked = CheckedChunk(chunk=chunk, arrays=arrays, logging=logging)
        self.differences.add(policies, arrays.get(Role.SEGMENT), are_weights=self._layout.has_weights)
        with np.errstate(over="ignore"):  # 1 / propensity can overflow though the weight does not.
            self._tally_actions(checked)
            self.misreadings.add(checked)
        if Role.ACTION in self._roles and Role.LIST not in self._roles and self._options.has_action_probabilities:
            self.support.add(chunk.frame[self._roles[Role.ACTION]], policies)
        self.rows += len(chunk.frame)
        return checked

    def event_notices(self) -> list[Notice]:
        """What there is to say of the events of a Vowpal Wabbit log, such as why some are no rounds."""
        return self._events.notices()

    def notices(self) -> list[Notice]:
        """What there is to say once the last chunk is read."""
        notices = self.event_notices()

        targets = self._layout.targets
        logged_actions = self.actions.actions()
        for target in targets:
            for notice in target.notices(logged_actions):
                notices.append(notice.about(target.label) if len(targets) > 1 else notice)

        if self._given_propensity is not None:
            notices += even_split.check_actions(
                self._given_propensity, self.actions.most_at_a_position(), self._options
            )
        if self.times is not None:
            notices += self.times.notices()
        notices += self.misreadings.notices()

        reads_text = self._has_read_text or any(target.reads_text for target in targets)
        if self._options.decimal and not reads_text:
            notices.append(no_effect(option("decimal"), "the numbers are not stored as text"))
        return notices

    def _read_counts(self, chunk: Chunk) -> np.ndarray:
        column = self._roles[Role.COUNT]
        counts = self._read_numbers(chunk, [column], logarithms=[])[column]
        _check_rules(Role.COUNT, chunk, column, counts)
        return counts

    def _read_plain_columns(self, chunk: Chunk) -> _NumbersByColumn:
        """Read every column that holds one number a row, all at once, as one may show another's decimal mark."""
        logarithms = []
        if self._layout.has_weights:
            policy_columns = self._layout.repeated_roles[Role.WEIGHT]
        else:
            propensity_columns = self._layout.repeated_roles.get(Role.TARGET, [])
            if Role.LOGGING in self._roles:
                propensity_columns = [self._roles[Role.LOGGING], *propensity_columns]
            policy_columns = [column for column in propensity_columns if not holds_vectors(chunk.frame[column])]
            if self._options.log_probabilities:
                logarithms = policy_columns

        columns = dict.fromkeys([*self._layout.metrics, *policy_columns, *self._numeric_columns.values()])
        return self._read_numbers(chunk, list(columns), logarithms)

    def _read_numbers(self, chunk: Chunk, columns: list[str], logarithms: list[str]) -> _NumbersByColumn:
        if any(chunk.frame[column].dtype in (pl.String, pl.Categorical) for column in columns):
            self._has_read_text = True
        return self._number_reader.read(chunk, columns, infinite=logarithms, optional=self._optional_columns)

    def _numeric_arrays(self, chunk: Chunk, numbers: _NumbersByColumn) -> Arrays:
        arrays: Arrays = {}
        for key, column in self._numeric_columns.items():
            role = role_of(key)
            _check_rules(role, chunk, column, numbers[column])
            if role is Role.REWARD and self._options.reward_range is not None:
                _check_reward_range(chunk, column, numbers[column], self._options.reward_range)
            arrays[key] = numbers[column]

        if self._options.constant_model is not None:
            predictions = np.full(len(chunk.frame), self._options.constant_model)
            arrays[Role.PREDICTED] = predictions
            arrays[Role.PREDICTED_TARGET] = predictions
        return arrays

    def _coded_arrays(self, chunk: Chunk) -> Arrays:
        arrays: Arrays = {}
        for key, codes in self.codes.items():
            remedy = role_of(key).traits.remedy_if_missing or FILL_IN
            names = chunk.keys(self._layout.keyed_columns[key], remedy)
            arrays[key] = codes.of(names)

        if Role.SEGMENT in arrays:
            if self.codes[Role.SEGMENT].count > MAX_SEGMENTS:
                raise InputError(
                    f"{chunk.name}, column {self._roles[Role.SEGMENT]!r} has more than {MAX_SEGMENTS} values, the "
                    f"limit for segments; group them first. If it names users, it is a {Role.CLUSTER.option()}."
                )
            arrays[Role.SEGMENT] = arrays[Role.SEGMENT].astype(np.uint8)
        return arrays

    def _given_weights(self, chunk: Chunk, numbers: _NumbersByColumn) -> list[np.ndarray]:
        columns = self._layout.repeated_roles[Role.WEIGHT]
        for column in columns:
            _check_rules(Role.WEIGHT, chunk, column, numbers[column])
        return [numbers[column] for column in columns]

    def _logging_propensities(self, chunk: Chunk, numbers: _NumbersByColumn) -> np.ndarray:
        if self._given_propensity is not None:
            return self._logging_reader.of_logged_action(chunk, np.full(len(chunk.frame), self._given_propensity))

        column = self._roles[Role.LOGGING]
        propensities = self._logging_reader.read(chunk, column, numbers)

        remedy = "A logged action had some chance, and clipping must not hide this; export more digits."
        if not self._options.log_probabilities and not propensities.any():
            remedy += f" If these are logarithms, give {option('log_probabilities')}."
        chunk.refuse(column, propensities == 0, "the logging propensity is zero, so the weight is infinite", remedy)
        return propensities

    def _target_propensities(self, chunk: Chunk, numbers: _NumbersByColumn) -> list[np.ndarray]:
        parsed = ParsedChunk(chunk=chunk, roles=self._roles, numbers=numbers, reader=self._target_reader)
        return [target.propensities(parsed) for target in self._layout.targets]

    def _weights(self, chunk: Chunk, policies: list[np.ndarray]) -> Arrays:
        """Each target's propensities over the logging policy's, which come first in `policies`."""
        logging, *of_targets = policies
        arrays: Arrays = {}
        for index, target in enumerate(self._layout.targets):
            with np.errstate(over="ignore"):
                weights = of_targets[index] / logging
            blamed_column = self._roles.get(Role.LOGGING, target.name)
            chunk.refuse(blamed_column, weights > MAX_WEIGHT, "the weight is above 1e30", "Check the propensities.")
            arrays[Role.WEIGHT, index] = weights
        return arrays

    def _tally_actions(self, checked: CheckedChunk) -> None:
        if checked.logging is None:
            return
        chunk = checked.chunk
        copies = checked.arrays.get(Role.COUNT, 1.0)
        mass = copies * checked.arrays.get(Role.SAMPLE_WEIGHT, 1.0)

        action = self._roles.get(Role.ACTION)
        if action is not None:
            positions = chunk.keys(self._roles[Role.POSITION]) if Role.POSITION in self._roles else None
            self.actions.add(chunk.frame[action], positions, checked.logging, copies, mass)

        treatment = action or self._roles.get(Role.TREATMENT)
        if treatment is not None and Role.LOGGING in self._roles and Role.LIST not in self._roles:
            self.treatment.add(chunk.frame[treatment], checked.logging, copies, mass)


def _check_rules(role: Role, chunk: Chunk, column: str, values: np.ndarray) -> None:
    for rule in role.traits.rules:
        if rule.is_range:
            extremes = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])  # They pass over NaN.
            if not rule.is_broken(extremes).any():
                continue
        chunk.refuse(column, rule.is_broken(values), rule.problem, rule.remedy)


def _check_reward_range(chunk: Chunk, column: str, rewards: np.ndarray, reward_range: tuple[float, float]) -> None:
    low, high = reward_range
    is_outside = (rewards < low) | (rewards > high)
    remedy = f"Give the range of all possible rewards, as {option('reward_bound')} HIGH or LOW,HIGH."
    chunk.refuse(column, is_outside, f"the reward is outside [{low:g}, {high:g}]", remedy)
