"""A column of propensities, however it is stored: one number a row or a vector, plain or as logarithms."""

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.logs.columns import check_probabilities
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.treatment import action_name
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.source import FILL_IN, Chunk

_SUM_TOLERANCE = 0.02  # Admits a vector whose entries were rounded.


class PropensityReader:
    def __init__(self, options: ReadOptions, numbers: NumberReader, action: str | None, keyword: str) -> None:
        """`keyword` is the option that may declare the action whose propensities these are."""
        self.options, self.numbers, self.action = options, numbers, action
        self._flag = "--" + keyword.replace("_", "-")
        declared = getattr(options, keyword)
        self.declared = None if declared is None else action_name(declared, self._flag)
        self._actions = {self.declared}

    def read(self, rows: Chunk, column: str, plain: dict[str, np.ndarray]) -> np.ndarray:
        """The logged action's propensity on each row. `plain` has the columns that hold one number a row."""
        values = plain[column] if column in plain else self._from_vectors(rows, column)
        if self.options.log_probabilities:
            if not self.options.densities:
                remedy = "If these are probabilities, leave out --log-probabilities; if log densities, add --densities."
                rows.refuse(column, values > 1e-6, "the logarithm of a probability is above 0", remedy)
            values = np.exp(np.minimum(values, 700))
        check_probabilities(rows, column, values, self.options.densities)
        if self.declared is None:
            return values
        if column not in plain:
            raise InputError(f"{rows.name}, column {column!r} has every action's propensity; leave out {self._flag}.")
        return np.where(self._is_declared(rows), values, np.maximum(1 - values, 0))

    def _is_declared(self, rows: Chunk) -> np.ndarray:
        """Where the logged action is the one that the propensities are of."""
        assert self.action is not None
        actions = rows.choices(self.action)
        self._actions |= set(actions.unique())
        if len(self._actions) > 2:
            others = sorted(map(repr, self._actions - {self.declared}))
            raise InputError(
                f"{self._flag} is for a log of action {self.declared!r} and one other, but {rows.name} has "
                f"{others[0]} and {others[1]}. Check the name, or give each row the propensity of its logged action."
            )
        return (actions == self.declared).to_numpy()

    def _from_vectors(self, rows: Chunk, column: str) -> np.ndarray:
        if self.action is None:
            raise InputError(
                f"{rows.name}, column {column!r} holds a vector on each row; name the column of the chosen action's "
                "index with --action-column."
            )
        vectors, index = as_vectors(rows, column), self.numbers.read(rows, [self.action])[self.action]
        lengths = vectors.list.len().to_numpy()
        remedy = "The action is its index in the vector, from 0; if yours start at 1, subtract 1."
        outside = (index < 0) | (index >= lengths) | (index != np.floor(index))
        rows.refuse(self.action, outside, f"not an index into {column!r}", remedy)

        chances = vectors.list.eval(pl.element().exp()) if self.options.log_probabilities else vectors
        negative = (chances.list.min() < 0).to_numpy()
        rows.refuse(column, negative, "a probability is negative", "If these are logarithms, give --log-probabilities.")
        off = ~(np.abs(chances.list.sum().to_numpy() - 1) <= _SUM_TOLERANCE)
        rows.refuse(column, off, "the probabilities do not sum to 1", "Give one probability for every action.")
        return vectors.list.get(pl.Series(index).cast(pl.Int64)).to_numpy()


def holds_vectors(values: pl.Series) -> bool:
    return isinstance(values.dtype, pl.List | pl.Array) or (
        values.dtype == pl.String and (values[0] or "").lstrip()[:1] == "["
    )


def as_vectors(rows: Chunk, column: str) -> pl.Series:
    """Lists of floats, from lists or from text such as "[0.2, 0.8]"."""
    values = rows.frame[column]
    rows.refuse(column, values.is_null(), "the value is missing", FILL_IN)
    if values.dtype == pl.String:
        values = values.str.strip_chars().str.strip_chars("[]").str.extract_all(r"[^\s,;]+")
    problem = "not a vector of numbers", "Give one probability for every action."
    try:
        vectors = values.cast(pl.List(pl.Float64), strict=False)
    except pl.exceptions.PolarsError:
        rows.refuse(column, np.ones(len(values), bool), *problem)
    rows.refuse(column, (vectors.list.drop_nulls().list.len() != vectors.list.len()).fill_null(True), *problem)
    return vectors
