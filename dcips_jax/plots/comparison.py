"""Figures of a table from `compare`."""

from collections.abc import Callable, Collection

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from dcips_jax.errors import InputError
from dcips_jax.plots import labels
from dcips_jax.plots.frames import CONFIDENCE, as_frame
from dcips_jax.plots.panels import add_notes
from dcips_jax.plots.style import canvas, literal
from dcips_jax.studies.results import marks
from dcips_jax.tables.short_labels import Namer

_STRONGEST_RATIO = 30  # A relative MSE of this, or of its inverse, has the strongest colour.
_TIE_RATIO = 1.001  # A value within this factor of the best is bold too.
_NO_REFERENCE = "‡"
_FONT_SIZE = 8
_CELL_WIDTH = 0.62  # Inches.
_LONGEST_SCENARIO = 100  # Characters.
_LONGEST_ESTIMATOR = 28


def relative_mse(table: pl.DataFrame) -> Figure:
    """Draw a heat map of MSE relative to IPS, with a row for each scenario and a column for each estimator.

    The best of each row is bold. IPS itself is left out, unless it is alone. Held-out scenarios come last. A dagger
    marks an unreliable value, and a double one a scenario in which IPS is unreliable.

    Args:
        table: The `table` of a result of `compare`.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If the table is not that of a comparison.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.compare(dc.LinearBandit(), estimators=["snips"], repetitions=20).table
        >>> figure = dc.plots.relative_mse(table)
        >>> [label.get_text() for label in figure.axes[0].get_xticklabels()]
        ['snips']
    """
    table = as_frame(table, "scenario", "estimator")
    without_reference = table.filter(marks.is_unreliable(table), estimator="ips")["scenario"].to_list()
    if table["estimator"].n_unique() > 1:
        table = table.filter(pl.col("estimator") != "ips")

    return _heat_map(
        table,
        "relative_mse",
        title="MSE relative to IPS",
        norm=LogNorm(vmin=1 / _STRONGEST_RATIO, vmax=_STRONGEST_RATIO),
        colours="RdBu_r",
        as_text=_ratio_text,
        bold_least=True,
        without_reference=without_reference,
    )


def coverage(table: pl.DataFrame) -> Figure:
    """Draw a heat map of how often each estimator's interval holds the truth, with a row for each scenario.

    Red marks an interval that holds it too rarely, and a dash an estimator that has no interval. The nominal level
    is the table's `confidence`, or 95% if it has none.

    Args:
        table: The `table` of a result of `compare`.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file.

    Raises:
        InputError: If the table is not that of a comparison, or has intervals of several levels.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.compare(dc.LinearBandit(), estimators=["snips"], repetitions=20).table
        >>> figure = dc.plots.coverage(table)
        >>> [label.get_text() for label in figure.axes[0].get_xticklabels()]
        ['ips', 'snips']
    """
    table = as_frame(table, "scenario", "estimator")
    level, *others = table.select(CONFIDENCE).to_series().unique()
    if others:
        raise InputError("The table has intervals of several levels; filter it to one value of confidence.")

    return _heat_map(
        table,
        "coverage",
        title=f"Coverage of the {100 * level:g}% interval",
        norm=TwoSlopeNorm(vmin=level - 0.45, vcenter=level - 0.03, vmax=level + 0.25),
        colours="RdBu",
        as_text="{:.2f}".format,
        bold_least=False,
    )


def _ratio_text(ratio: float) -> str:
    """Write two decimals, or one significant digit where those would show nothing or take too much room."""
    if 0.0095 <= ratio < 100:
        return f"{ratio:.2f}"
    return f"{ratio:.1g}"


def _heat_map(
    table: pl.DataFrame,
    column: str,
    *,
    title: str,
    norm: Normalize,
    colours: str,
    as_text: Callable[[float], str],
    bold_least: bool,
    without_reference: Collection[str] = (),
) -> Figure:
    has_held_out = "held_out" in table.columns
    if has_held_out:
        table = table.sort("held_out", maintain_order=True)

    scenarios = table.unique("scenario", maintain_order=True)
    estimators = table["estimator"].unique(maintain_order=True)
    values = _as_matrix(table, column, scenarios["scenario"], estimators)
    with_marks = table.with_columns(marks.is_unreliable(table, column).alias(column))
    is_marked = _as_matrix(with_marks, column, scenarios["scenario"], estimators) == 1

    namer = Namer()
    names = namer.labels("scenario", scenarios["scenario"].to_list(), _LONGEST_SCENARIO).values()
    sizes = scenarios["effective_sample_size"]
    row_labels = [f"{name} ({size:,.0f})" for name, size in zip(names, sizes, strict=True)]
    for row, scenario in enumerate(scenarios["scenario"]):
        if scenario in without_reference:
            row_labels[row] += f" {_NO_REFERENCE}"
    column_labels = list(namer.labels("estimator", estimators.to_list(), _LONGEST_ESTIMATOR).values())

    width = 0.8 + _widest(row_labels) + _CELL_WIDTH * max(len(estimators), 6)
    height = 1.0 + _widest(column_labels) + 0.25 * len(scenarios)
    figure, (axes,) = canvas(size=(width, height))
    notes = list(namer.notes)
    if is_marked.any():
        notes.append(marks.MARK_NOTE)
    if without_reference:
        notes.append(
            f"{_NO_REFERENCE} IPS is unreliable, so this row's ratios are too. Their order does not rest on it."
        )
    add_notes(figure, notes)

    axes.imshow(values, cmap=colours, norm=norm, aspect="auto", alpha=0.5)
    _write_values(axes, values, is_marked, as_text, bold_least)
    _label(axes, row_labels, column_labels)
    axes.set_title(f"{title}\n(in brackets, each scenario's effective sample size)", fontsize=10)

    if has_held_out:
        _mark_held_out(axes, scenarios["held_out"], len(estimators))
    return figure


def _write_values(
    axes: Axes, values: np.ndarray, is_marked: np.ndarray, as_text: Callable[[float], str], bold_least: bool
) -> None:
    for y, row in enumerate(values):
        least = np.fmin.reduce(row)
        for x, value in enumerate(row):
            text = "-" if np.isnan(value) else as_text(value)
            if is_marked[y, x]:
                text += marks.MARK
            is_bold = bold_least and value <= _TIE_RATIO * least
            weight = "bold" if is_bold else "normal"
            axes.text(x, y, text, ha="center", va="center", fontsize=_FONT_SIZE, fontweight=weight)


def _as_matrix(table: pl.DataFrame, column: str, scenarios: pl.Series, estimators: pl.Series) -> np.ndarray:
    """The column, shaped (scenarios, estimators). The table's rows may be in any order, and some may be missing."""
    if table.select("scenario", "estimator").is_duplicated().any():
        raise InputError("The table has two rows for one scenario and estimator; filter it to one comparison.")

    cells = {
        (scenario, estimator): value for scenario, estimator, value in table["scenario", "estimator", column].rows()
    }
    return np.array([[cells.get((scenario, name)) for name in estimators] for scenario in scenarios], float)


def _widest(texts: list[str]) -> float:
    return max(labels.inches(text, _FONT_SIZE) for text in texts)


def _label(axes: Axes, row_labels: list[str], column_labels: list[str]) -> None:
    rotation = 0 if _widest(column_labels) < 0.9 * _CELL_WIDTH else 90
    axes.set_yticks(range(len(row_labels)), [literal(text) for text in row_labels], fontsize=_FONT_SIZE)
    axes.set_xticks(
        range(len(column_labels)), [literal(text) for text in column_labels], fontsize=_FONT_SIZE, rotation=rotation
    )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _mark_held_out(axes: Axes, is_held_out: pl.Series, columns: int) -> None:
    """Rule off the held-out scenarios, which are the last rows, if there are others above them."""
    rows = len(is_held_out)
    held_out = int(is_held_out.sum())
    if not 0 < held_out < rows:
        return

    # A cell is centred on its index, so its edge lies half a step before.
    top_edge = rows - held_out - 0.5
    axes.axhline(top_edge, color="black", linewidth=1.2)
    axes.text(columns - 0.4, top_edge + held_out / 2, "held out", rotation=90, va="center")
