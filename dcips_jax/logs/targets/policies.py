"""The target policies of an evaluation. Each gives its propensity of the logged action, a chunk at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, Notice, check_integer, option
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.propensities import PropensityReader, as_vectors, holds_vectors
from dcips_jax.logs.schema.roles import Role
from dcips_jax.logs.targets.policy_table import PolicyTable, unseen_actions_notices
from dcips_jax.logs.targets.vowpal_predictions import Predictions
from dcips_jax.tables.chunks import Chunk
from dcips_jax.tables.names import as_choice

_MOST_ACTIONS = 10**12
_SHOWN_ACTIONS = 10


class ParsedChunk(NamedTuple):
    """What a target is given to find its propensities from."""

    chunk: Chunk
    roles: dict[Role, str]
    numbers: dict[str, np.ndarray]  # The columns that hold one number a row, already read.
    reader: PropensityReader


class Target:
    """A policy to evaluate. A subclass says what it needs of the log, and how its propensities follow."""

    role: Role | None = None  # If the target is a column of the log, this is its role, and `name` is its name.
    context_columns: Sequence[str] = ()  # The other columns that it reads, beyond the action and the position.
    needs_action = False
    needs_position = False
    reads_text = False  # It has a text file of its own, to which a decimal mark or an encoding can apply.

    def __init__(self, name: str) -> None:
        self.name = name
        self.label = name  # `find_targets` adds a number to it if it is taken.

    def propensities(self, parsed: ParsedChunk) -> np.ndarray:
        """The target's probability of each row's logged action, shaped (rows,)."""
        raise NotImplementedError

    def notices(self, logged_actions: set[str]) -> list[Notice]:
        """What there is to say once the whole log is read. `logged_actions` is empty if they were not counted."""
        return []


class PropensityColumn(Target):
    """The log has the target's propensity."""

    role = Role.TARGET

    def __init__(self, column: str, options: ReadOptions) -> None:
        super().__init__(column)
        self._options = options
        self._is_zero_or_one = True

    def propensities(self, parsed: ParsedChunk) -> np.ndarray:
        propensities = parsed.reader.read(parsed.chunk, self.name, parsed.numbers)
        if self._is_zero_or_one:
            self._is_zero_or_one = bool(np.isin(propensities, (0, 1)).all())
        return propensities

    def notices(self, logged_actions: set[str]) -> list[Notice]:
        if self._options.target_propensity_of is not None:
            return []

        if self._options.propensity_of is not None:
            text = (
                f"Column {self.name!r} is read as the target's chance of the logged action. If it too is one action's "
                f"in every row, give {option('target_propensity_of')}."
            )
            return [Notice("target-of-logged-action", text)]

        if self._is_zero_or_one and logged_actions == {"0", "1"}:
            text = (
                f"Column {self.name!r} holds only 0 and 1, as the actions do, and is read as the target's probability "
                "of the logged action. If it is the action that the target would take, use "
                f"{Role.TARGET_ACTION.option()}."
            )
            return [Notice("target-like-actions", text)]
        return []


class WeightColumn(Target):
    """The log has the weight itself, so the target's propensities are never asked for."""

    role = Role.WEIGHT


class ActionColumn(Target):
    """The log has the action that a deterministic target would have taken."""

    role = Role.TARGET_ACTION
    needs_action = True

    def __init__(self, column: str) -> None:
        super().__init__(column)
        self._rows_by_action = pl.DataFrame(schema={"action": pl.String, "rows": pl.UInt32})

    def propensities(self, parsed: ParsedChunk) -> np.ndarray:
        chosen = parsed.chunk.choices(self.name)
        in_chunk = chosen.to_frame("action").group_by("action").len("rows")
        so_far = pl.concat([self._rows_by_action, in_chunk], how="vertical_relaxed")
        self._rows_by_action = so_far.group_by("action").sum()

        logged = parsed.chunk.choices(parsed.roles[Role.ACTION])
        return (chosen == logged).to_numpy().astype(float)

    def notices(self, logged_actions: set[str]) -> list[Notice]:
        is_logged = pl.col("action").is_in(list(logged_actions))
        unseen = self._rows_by_action.filter(~is_logged).sort("rows", "action")
        if unseen.is_empty():
            return []

        share = unseen["rows"].to_numpy().sum() / self._rows_by_action["rows"].to_numpy().sum()
        commonest = unseen["action"][-1]
        return unseen_actions_notices(share, f" One is {commonest!r}: check that both columns name actions alike.")


class Always(Target):
    """The same action in every round, such as the arm of an A/B test that would be shipped."""

    needs_action = True

    def __init__(self, action: object) -> None:
        self._action = as_choice(action)
        if self._action is None:
            raise InputError(f"{option('always')} is blank; name an action of the log.")
        super().__init__(f"always {str(action).strip()}")
        self._is_logged = False

    def propensities(self, parsed: ParsedChunk) -> np.ndarray:
        is_chosen = parsed.chunk.choices(parsed.roles[Role.ACTION]) == self._action
        self._is_logged |= is_chosen.any()
        return is_chosen.to_numpy().astype(float)

    def notices(self, logged_actions: set[str]) -> list[Notice]:
        if not self._is_logged:
            some = ", ".join(map(repr, sorted(logged_actions)[:_SHOWN_ACTIONS]))
            remedy = f"Name one that it has, such as {some}." if some else "Name one that it has."
            raise InputError(f"{option('always', self._action)} names an action that the log never has. {remedy}")
        return []


class Uniform(Target):
    """Every action is equally likely.

    The number of actions is `size` if that is given. If not, it is the number that the row offers, or failing that
    the number of distinct actions in the whole log.
    """

    def __init__(self, size: int | None, count_logged_actions: Callable[[], int]) -> None:
        super().__init__("uniform")
        self._size = None if size is None else check_integer("actions", size, 1, _MOST_ACTIONS)
        self.needs_action = size is None

        # Counting takes a pass over the log, so it waits until a row needs it.
        self._count_logged_actions = count_logged_actions
        self._counted: int | None = None

    def propensities(self, parsed: ParsedChunk) -> np.ndarray:
        frame = parsed.chunk.frame
        if self._size is not None:
            return np.full(len(frame), 1 / self._size)

        logging = parsed.roles.get(Role.LOGGING)
        if logging is not None and holds_vectors(frame[logging]):
            return 1 / as_vectors(parsed.chunk, logging).list.len().to_numpy()

        if Role.OFFERED not in parsed.roles:
            return np.full(len(frame), 1 / self._actions_in_log())
        offered = frame[parsed.roles[Role.OFFERED]]
        if offered.has_nulls():
            offered = offered.fill_null(self._actions_in_log())
        return 1 / offered.to_numpy()

    def notices(self, logged_actions: set[str]) -> list[Notice]:
        if self._counted is not None:
            text = (
                f"The target is taken as uniform over the {self._counted:,} actions in the log; "
                f"give {option('actions')} if there are more."
            )
            return [Notice("uniform-over-logged", text)]

        if self._size is None or not logged_actions:
            return []
        if self._size < len(logged_actions):
            raise InputError(
                f"The log has {len(logged_actions):,} distinct actions, but actions is {self._size}; give their true "
                "number."
            )
        return unseen_actions_notices(1 - len(logged_actions) / self._size)

    def _actions_in_log(self) -> int:
        if self._counted is None:
            self._counted = self._count_logged_actions()
        return self._counted


class Tabulated(Target):
    """A table gives the probability of each action."""

    needs_action = True

    def __init__(self, name: str, table: PolicyTable) -> None:
        super().__init__(name)
        self._table = table
        self.context_columns = table.context_columns
        self.needs_position = table.is_by_position
        self.reads_text = table.is_text

    def propensities(self, parsed: ParsedChunk) -> np.ndarray:
        return self._table.look_up(parsed.chunk, parsed.roles[Role.ACTION], parsed.roles.get(Role.POSITION))

    def notices(self, logged_actions: set[str]) -> list[Notice]:
        return self._table.notices()


class Predicted(Target):
    """A file from `vw -p` gives the target's choice for each event.

    It has a line for unlabelled events too, so `EventFilter` reads it before those are left out, and adds the
    propensities to the chunk as `column`.
    """

    def __init__(self, name: str, predictions: Predictions) -> None:
        super().__init__(name)
        self.predictions = predictions
        self.column = f"predicted by {id(self)}"  # Two targets can have the same name.

    def propensities(self, parsed: ParsedChunk) -> np.ndarray:
        return parsed.chunk.frame[self.column].to_numpy()

    def notices(self, logged_actions: set[str]) -> list[Notice]:
        return self.predictions.finish()
