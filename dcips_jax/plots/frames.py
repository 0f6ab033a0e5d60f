"""What a plot is given, as a polars frame."""

import polars as pl
from polars import selectors

from dcips_jax.errors import InputError
from dcips_jax.inference.student import USUAL_CONFIDENCE
from dcips_jax.studies.results.result import Result
from dcips_jax.tables.conversion import as_polars

#: The nominal level of each row's intervals. A table of an earlier release does not give it.
CONFIDENCE = pl.coalesce(
    *(selectors.by_name(name, require_all=False) & selectors.float() for name in ("measured_confidence", "confidence")),
    USUAL_CONFIDENCE,
).fill_nan(USUAL_CONFIDENCE)


def as_frame(given: object, *columns: str) -> pl.DataFrame:
    """Return a polars frame, a pandas frame or a result's table in polars, or refuse it if it lacks these columns."""
    table = as_polars(given.table if isinstance(given, Result) else given)
    if table.is_empty():
        raise InputError("The table has no rows, so there is nothing to draw.")

    for column in columns:
        if column not in table.columns:
            raise InputError(f"The table has no column {column!r}; see which result this plot takes in its docstring.")
    return table
