"""What a plot is given, as a polars frame."""

from typing import Any

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.studies.results import Result


def as_frame(table: object, *columns: str) -> pl.DataFrame:
    """Return a polars frame, a pandas frame or a result's table in polars, or refuse it if it lacks these columns."""
    if isinstance(table, Result):
        table = table.table
    elif type(table).__module__.partition(".")[0] == "pandas" and hasattr(table, "columns"):
        table = _from_pandas(table)

    if not isinstance(table, pl.DataFrame):
        raise InputError(f"The table is a {type(table).__name__}; give a result, or a polars or pandas frame.")
    if table.is_empty():
        raise InputError("The table has no rows, so there is nothing to draw.")

    for column in columns:
        if column not in table.columns:
            raise InputError(f"The table has no column {column!r}; see which result this plot takes in its docstring.")
    return table


def _from_pandas(frame: Any) -> pl.DataFrame:  # noqa: ANN401 - pandas is no dependency.
    """A named index becomes columns. polars' own conversion would need pyarrow for text."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()

    columns = []
    for name, values in frame.items():
        if values.dtype.kind == "f":
            columns.append(pl.Series(str(name), values.to_numpy(dtype=float, na_value=float("nan"))))
        else:
            entries = values.astype(object).where(values.notna(), None).tolist()
            columns.append(pl.Series(str(name), entries, strict=False))
    return pl.DataFrame(columns)
