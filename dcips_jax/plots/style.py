"""What all figures share: colours, panels, axes, legends and the check of a table."""

import io
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from dcips_jax.tables.markup import cell

BLUE = "tab:blue"
ORANGE = "tab:orange"
GREEN = "tab:green"
RED = "tab:red"
PURPLE = "tab:purple"
GREY = "tab:gray"

UPPER_LABEL = "Upper constant $U$"
LOWER_LABEL = "Lower constant $L$"

LEGEND_FONT_SIZE = 9

# A log axis whose ends are closer than this ratio has too few powers of ten, so it also has ticks at 2 and 5.
_NARROW_RATIO = 300


class Picture(Figure):
    """A figure that a notebook shows as a picture. A plain one shows only once pyplot has been used."""

    def savefig(self, *arguments: Any, **options: Any) -> None:  # noqa: ANN401
        """Publishers refuse the Type 3 fonts that matplotlib embeds by default, so it embeds TrueType."""
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


class Curve(NamedTuple):
    """A column of a table, and how its line looks."""

    column: str
    label: str
    colour: str
    linestyle: str = "-"


class Surface(NamedTuple):
    """One column of a table over the finite values of U and L."""

    uppers: np.ndarray
    lowers: np.ndarray
    values: np.ndarray  # Shaped (lowers, uppers), as matplotlib takes it.


def canvas(
    columns: int = 1,
    rows: int = 1,
    size: tuple[float, float] = (5.0, 3.7),
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, row by row. `size` is the width and height of each panel, in inches."""
    width, height = size
    figure = Picture(figsize=(width * columns, height * rows), layout="constrained")

    panels = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    for axes in panels:
        open_frame(axes)
    return figure, panels


def open_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def log_axes(axes: Axes, which: Literal["x", "y", "xy"] = "x", **properties: object) -> None:
    """Give the axes log scales with plain numbers on them, and then set `properties`. Call it after drawing."""
    if "x" in which:
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis)
    if "y" in which:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis)
    axes.set(**properties)


def _plain_ticks(axis: Axis) -> None:
    low, high = sorted(axis.get_view_interval())
    if high / low < _NARROW_RATIO:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))

    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend(axes: Axes, **options: object) -> None:
    """Put a legend in the panel. It is small and has no frame, unless `options` for matplotlib say otherwise."""
    defaults = {"frameon": False, "fontsize": LEGEND_FONT_SIZE}
    axes.legend(**(defaults | options))


def shared_legend(
    figure: Figure,
    axes: Axes,
    loc: Literal["outside upper center", "outside lower center"],
    ncols: int,
) -> None:
    """Put the legend of one panel outside all the panels, for which it stands."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc=loc, ncols=ncols, frameon=False, fontsize=LEGEND_FONT_SIZE)


def literal(text: str) -> str:
    """Escape a user's text, which matplotlib must not read as mathematics."""
    return cell(text).replace("$", r"\$")


def cross_out(axes: Axes, x: ArrayLike, y: ArrayLike, label: str | None = None) -> None:
    """Mark unreliable points, if there are any."""
    if np.size(x):
        axes.scatter(x, y, marker="x", s=22, color="black", linewidths=0.7, zorder=4, label=label)


def split_by(table: pl.DataFrame, columns: str | Sequence[str]) -> list[pl.DataFrame]:
    """Return the rows for each value of the columns, in the order in which the values first appear."""
    return table.partition_by(columns, maintain_order=True)


def finite_cells(table: pl.DataFrame) -> pl.DataFrame:
    """Return the rows in which both U and L are finite."""
    return table.filter(pl.col("upper").is_finite(), pl.col("lower").is_finite())


def as_surface(table: pl.DataFrame, column: str) -> Surface:
    """Arrange a column of a table that has one row for each pair of U and L."""
    cells = finite_cells(table).sort("lower", "upper")
    uppers = cells["upper"].unique().sort().to_numpy()
    lowers = cells["lower"].unique().sort().to_numpy()

    values = cells[column].to_numpy().reshape(len(lowers), len(uppers))
    return Surface(uppers=uppers, lowers=lowers, values=values)
