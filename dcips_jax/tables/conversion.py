"""A small table, in pandas or as rows, as a polars frame."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import polars as pl
from polars.datatypes import DataType, DataTypeClass

from dcips_jax.errors import InputError


def as_polars(table: object) -> pl.DataFrame:
    """A polars or a pandas frame in polars. Anything else is refused."""
    if type(table).__module__.partition(".")[0] == "pandas" and hasattr(table, "columns"):
        return _from_pandas(table)
    if not isinstance(table, pl.DataFrame):
        raise InputError(f"The table is a {type(table).__name__}; give a polars frame or a pandas frame.")
    return table


def from_rows(rows: Iterable[Iterable[object]], schema: Mapping[str, DataType | DataTypeClass]) -> pl.DataFrame:
    """A frame in which NaN is null. It runs no query, which would take longer than all the rest for a few rows."""

    def or_null(value: object) -> object:
        return None if isinstance(value, float) and math.isnan(value) else value

    return pl.DataFrame([tuple(map(or_null, row)) for row in rows], schema, orient="row")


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
