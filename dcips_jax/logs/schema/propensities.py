"""Read a column of propensities, however it is stored: one number a row or a vector, plain or as logarithms."""

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, option
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import Role
from dcips_jax.tables.chunks import FILL_IN, Chunk
from dcips_jax.tables.names import as_choice
from dcips_jax.tables.numbers import NumberReader

_ROUNDING = 1e-6  # A probability may exceed 1 by this much, and its logarithm may exceed 0.
_SUM_TOLERANCE = 0.02  # It admits a vector whose entries were rounded.
_LARGEST_LOGARITHM = 700  # Its exponential is still finite.

_IF_LOGARITHMS = f"If these are logarithms, give {option('log_probabilities')}."
_NOT_PERCENT = "Write 25% or 0.25, not 25."
_ONE_FOR_EACH_ACTION = "Give one probability for every action."


class PropensityReader:
    """Reads the logged action's propensity from the columns of one side: the logging policy's, or the targets'.

    In a log of two actions, the user may declare that a column holds one action's probability in every row.
    `option_name` is the field of `options` that names that action: "propensity_of" or "target_propensity_of".
    """

    def __init__(
        self, options: ReadOptions, number_reader: NumberReader, action_column: str | None, option_name: str
    ) -> None:
        self._options = options
        self._number_reader = number_reader
        self._action_column = action_column
        self._option = option(option_name)

        declared = getattr(options, option_name)
        self.declared_action = None if declared is None else self._as_logged(declared)
        self._other_actions: set[str] = set()

    def read(self, chunk: Chunk, column: str, numbers: dict[str, np.ndarray]) -> np.ndarray:
        """The logged action's propensity on each row. `numbers` has the columns that hold one number a row."""
        has_vectors = column not in numbers
        values = self._from_vectors(chunk, column) if has_vectors else numbers[column]
        if self._options.log_probabilities:
            values = self._from_logarithms(chunk, column, values)
        self._check_range(chunk, column, values)

        if has_vectors and self.declared_action is not None:
            raise InputError(
                f"{chunk.name}, column {column!r} has every action's propensity; leave out {self._option}."
            )
        return self.of_logged_action(chunk, values)

    def of_logged_action(self, chunk: Chunk, values: np.ndarray) -> np.ndarray:
        """The values themselves, unless they are those of a declared action."""
        if self.declared_action is None:
            return values
        of_other_action = np.maximum(1 - values, 0)
        return np.where(self._is_declared_action(chunk), values, of_other_action)

    def _as_logged(self, action: object) -> str:
        """Spell an action that the user names in the way that `Chunk.choices` spells the log's."""
        name = as_choice(action)
        if name is None:
            raise InputError(f"{self._option} is blank; name the action that the propensities are of, such as 1.")
        return name

    def _from_vectors(self, chunk: Chunk, column: str) -> np.ndarray:
        action = self._action_column
        if action is None:
            raise InputError(
                f"{chunk.name}, column {column!r} holds a vector on each row; name the column of the chosen action's "
                f"index with {Role.ACTION.option()}."
            )
        vectors = as_vectors(chunk, column)

        indices = self._number_reader.read(chunk, [action])[action]
        lengths = vectors.list.len().to_numpy()
        is_no_index = (indices < 0) | (indices >= lengths) | (indices != np.floor(indices))
        remedy = "The action is its index in the vector, from 0; if yours start at 1, subtract 1."
        chunk.refuse(action, is_no_index, f"not an index into {column!r}", remedy)

        if self._options.log_probabilities:
            _check_distributions(chunk, column, vectors.list.eval(pl.element().exp()))
        else:
            _check_distributions(chunk, column, vectors)
        return vectors.list.get(pl.Series(indices).cast(pl.Int64)).to_numpy()

    def _from_logarithms(self, chunk: Chunk, column: str, logarithms: np.ndarray) -> np.ndarray:
        if not self._options.densities:
            remedy = (
                f"If these are probabilities, leave out {option('log_probabilities')}; if log densities, add "
                f"{option('densities')}."
            )
            chunk.refuse(column, logarithms > _ROUNDING, "the logarithm of a probability is above 0", remedy)
        return np.exp(np.minimum(logarithms, _LARGEST_LOGARITHM))

    def _check_range(self, chunk: Chunk, column: str, values: np.ndarray) -> None:
        if values.min(initial=0) < 0:
            _refuse_negative(chunk, column, values, _IF_LOGARITHMS)
        if self._options.densities or values.max(initial=0) <= 1 + _ROUNDING:
            return

        remedy = f"{_NOT_PERCENT} If these are densities of a continuous action, give {option('densities')}."
        if (values == np.round(values)).all():
            remedy += f" If they are the target's actions, name the column with {Role.TARGET_ACTION.option()}."
        _refuse_above_one(chunk, column, values, remedy)

    def _is_declared_action(self, chunk: Chunk) -> np.ndarray:
        """Where the logged action is the one that the propensities are of."""
        assert self._action_column is not None
        actions = chunk.choices(self._action_column)

        self._other_actions |= set(actions.unique()) - {self.declared_action}
        if len(self._other_actions) > 1:
            first, second, *_ = sorted(map(repr, self._other_actions))
            raise InputError(
                f"{self._option} is for a log of action {self.declared_action!r} and one other, but {chunk.name} has "
                f"{first} and {second}. Check the name, or give each row the propensity of its logged action."
            )
        return (actions == self.declared_action).to_numpy()


def check_table_probabilities(chunk: Chunk, column: str, values: np.ndarray) -> None:
    """Refuse a target table's probabilities outside [0, 1]. The options for densities and logarithms do not apply."""
    _refuse_negative(chunk, column, values, "Give probabilities.")
    _refuse_above_one(chunk, column, values, _NOT_PERCENT)


def holds_vectors(values: pl.Series) -> bool:
    """Whether a column has a list on each row. For text, the first row decides."""
    if values.dtype == pl.String:
        first = values[0] or ""
        return first.lstrip().startswith("[")
    return isinstance(values.dtype, pl.List | pl.Array)


def as_vectors(chunk: Chunk, column: str) -> pl.Series:
    """Lists of floats, from lists or from text such as "[0.2, 0.8]"."""
    values = chunk.frame[column]
    chunk.refuse(column, values.is_null(), "the value is missing", FILL_IN)
    if values.dtype == pl.String:
        entries = values.str.strip_chars().str.strip_chars("[]")
        values = entries.str.extract_all(r"[^\s,;]+")

    try:
        vectors = values.cast(pl.List(pl.Float64), strict=False)
    except pl.exceptions.PolarsError:
        is_unreadable = pl.repeat(True, len(values), eager=True)
    else:
        has_gaps = vectors.list.drop_nulls().list.len() != vectors.list.len()
        is_unreadable = has_gaps.fill_null(True)
    chunk.refuse(column, is_unreadable, "not a vector of numbers", _ONE_FOR_EACH_ACTION)
    return vectors


def _check_distributions(chunk: Chunk, column: str, vectors: pl.Series) -> None:
    has_negative = (vectors.list.min() < 0).to_numpy()
    chunk.refuse(column, has_negative, "a probability is negative", _IF_LOGARITHMS)

    sums_to_one = np.abs(vectors.list.sum().to_numpy() - 1) <= _SUM_TOLERANCE
    chunk.refuse(column, ~sums_to_one, "the probabilities do not sum to 1", _ONE_FOR_EACH_ACTION)


def _refuse_negative(chunk: Chunk, column: str, values: np.ndarray, remedy: str) -> None:
    chunk.refuse(column, values < 0, "the probability is negative", remedy)


def _refuse_above_one(chunk: Chunk, column: str, values: np.ndarray, remedy: str) -> None:
    chunk.refuse(column, values > 1 + _ROUNDING, "the probability is above 1", remedy)
