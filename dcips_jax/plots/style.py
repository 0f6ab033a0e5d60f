"""What all figures share."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from dcips_jax.errors import InputError
from dcips_jax.tables.markup import cell

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "tab:blue",
    "tab:orange",
    "tab:green",
    "tab:red",
    "tab:purple",
    "tab:gray",
)
UPPER, LOWER = "Upper constant $U$", "Lower constant $L$"


def canvas(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (5.0, 3.7), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure whose panels each have the given size in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def log_axes(axes: Axes, which: str = "x", **labels: Any) -> None:
    """Log scales with plain numbers on them. Call it after drawing."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        low, high = sorted(axis.get_view_interval())
        if high / low < 300:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.set(**labels)


def legend(axes: Axes, **options: Any) -> None:
    axes.legend(**{"frameon": False, "fontsize": 9} | options)


def require(table: Any, *columns: str) -> None:
    if not isinstance(table, pl.DataFrame):
        raise InputError(f"The table is a {type(table).__name__}; give a polars frame, such as a result's .table.")
    if missing := [column for column in columns if column not in table.columns]:
        raise InputError(f"The table has no column {missing[0]!r}; see which result this plot takes in its docstring.")


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return cell(text).replace("$", r"\$")


def as_matrix(table: pl.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The finite part of a grid: U values, L values, and the column shaped (L, U)."""
    table = table.filter(pl.col("upper").is_finite(), pl.col("lower").is_finite()).sort("lower", "upper")
    upper, lower = (table[name].unique().sort().to_numpy() for name in ("upper", "lower"))
    return upper, lower, table[column].to_numpy().reshape(len(lower), len(upper))
