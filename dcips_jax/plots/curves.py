"""Draw one measure of a table against a factor, with lines and panels for the other factors."""

import math

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from dcips_jax.plots import lines, scales, sharing, thinning, varying
from dcips_jax.plots.arranging import MOST_COLUMNS, Arrangement, count_combinations, is_quantity
from dcips_jax.plots.panels import Layout, Place, make_panels, usual_size
from dcips_jax.plots.scales import LONGEST_LABEL, XAxis
from dcips_jax.plots.sharing import Extent
from dcips_jax.plots.thinning import Combination, Shown
from dcips_jax.tables.short_labels import Namer

_MOST_TICKS = 100  # Names along x.

# These can be zero or negative, or are shares, so they never get a log scale.
_LINEAR_MEASURES = ("bias", "mean", "coverage", "overestimate", "misrank", "mse_minus_cips", "gap")


def draw_curves(table: pl.DataFrame, measure: str, arrangement: Arrangement, notes: list[str]) -> Figure:
    """Draw the column `measure`, with bands if there is a column of its standard errors."""
    table = lines.with_points(table, measure)
    notes = [*lines.missing_notes(table, measure), *notes, *lines.cross_notes(table[lines.IS_UNRELIABLE])]

    shown = thinning.thin(table, measure, arrangement)
    by_panel = thinning.by_combination(table, [*arrangement.rows, *arrangement.columns])
    combinations = {place: each for place, each in _places(shown, arrangement).items() if each in by_panel}
    contents = {place: by_panel[each] for place, each in combinations.items()}

    namer = Namer()
    x_groups = sharing.groups({place: _x_extent(rows, arrangement) for place, rows in contents.items()}, "x")
    x_axes = _x_axes(contents, x_groups, arrangement, namer)
    titles, row_labels = panel_labels(combinations, arrangement, namer)

    is_ordered = arrangement.lines is not None and table[arrangement.lines].dtype.is_numeric()
    looks = lines.looks(shown.lines, is_ordered)
    legend = lines.legend(arrangement.lines, looks, namer, LONGEST_LABEL, x_axes.values())

    drawn = {place: _shown_rows(rows, arrangement.lines, shown) for place, rows in contents.items()}
    heights = {place: rows.select(lines.Y, lines.LOW, lines.HIGH).to_numpy() for place, rows in drawn.items()}
    y_groups = sharing.groups({place: Extent.of_numbers(each) for place, each in heights.items()}, "y")

    layout = Layout(
        places=list(contents),
        titles=titles,
        row_labels=row_labels,
        x_labels={place: x_axes[place].name for place in sharing.labelled(x_groups, "x")},
        y_labels=dict.fromkeys(sharing.labelled(y_groups, "y"), measure),
        upright_ticks=[axis.upright_ticks for axis in x_axes.values()],
        legend=legend,
        notes=[*namer.notes, *shown.notes, *notes, *repeat_notes(table, arrangement)],
    )
    figure, panels = make_panels(layout)

    for place, axes in panels.items():
        lines.draw_lines(axes, drawn[place], x_axes[place], arrangement.lines, looks)
    for group in x_groups:
        scales.share_x([panels[place] for place in group], x_axes[group[0]])
    for group in y_groups:
        values = np.concatenate([drawn[place][lines.Y].to_numpy() for place in group])
        is_logarithmic = measure not in _LINEAR_MEASURES and scales.suits_log_scale(values)
        lowest = values[np.isfinite(values)].min() if is_logarithmic else None
        scales.share_y([panels[place] for place in group], lowest)
    return figure


def x_factor(rows: pl.DataFrame, arrangement: Arrangement) -> str | None:
    """The factor along x in the panel of these rows."""
    return rows[varying.VARIED][0] if arrangement.x == varying.LEVEL else arrangement.x


def repeat_notes(table: pl.DataFrame, arrangement: Arrangement) -> list[str]:
    names = {arrangement.x, arrangement.lines, *arrangement.rows, *arrangement.columns}
    if table.height == count_combinations(table, [name for name in names if name is not None]):
        return []
    return ["Some rows differ in no factor, so they are drawn as points that no line joins."]


def _shown_rows(rows: pl.DataFrame, factor: str | None, shown: Shown) -> pl.DataFrame:
    if factor is None:
        return rows
    return rows.filter(pl.Series([level in shown.lines for level in rows[factor]]))


def _places(shown: Shown, arrangement: Arrangement) -> dict[Place, Combination]:
    """Each panel's values of the rows' factors, and then of the columns'."""
    if arrangement.is_wrapped:
        per_row = min(math.ceil(len(shown.columns) ** 0.5), MOST_COLUMNS)
        return {divmod(index, per_row): combination for index, combination in enumerate(shown.columns)}

    places = {}
    for row, of_row in enumerate(shown.rows):
        for column, of_column in enumerate(shown.columns):
            places[row, column] = (*of_row, *of_column)
    return places


def panel_labels(
    combinations: dict[Place, Combination], arrangement: Arrangement, namer: Namer
) -> tuple[dict[Place, list[str]], dict[int, list[str]]]:
    """The title of each column's top panel, or of every panel if they make no grid, and the label of each row."""
    factors = [*arrangement.rows, *arrangement.columns]
    texts: list[dict[object, str]] = []
    for index, name in enumerate(factors):
        values = list(dict.fromkeys(combination[index] for combination in combinations.values()))
        if name == varying.VARIED and arrangement.x == varying.LEVEL:
            texts.append(dict.fromkeys(values, ""))  # The x axis names it.
            continue
        prefix = "" if name in ("scenario", "estimator", varying.LEVEL) else f"{name} = "
        texts.append({value: prefix + text for value, text in namer.labels(name, values, LONGEST_LABEL).items()})

    titles: dict[Place, list[str]] = {}
    row_labels = {}
    titled_columns = set()
    for (row, column), combination in combinations.items():
        entries = [text[value] for text, value in zip(texts, combination, strict=True)]
        if arrangement.rows:
            row_labels[row] = [entry for entry in entries[: len(arrangement.rows)] if entry]
        if arrangement.columns and (arrangement.is_wrapped or column not in titled_columns):
            titles[row, column] = [entry for entry in entries[len(arrangement.rows) :] if entry]
            titled_columns.add(column)
    return titles, row_labels


def _x_extent(rows: pl.DataFrame, arrangement: Arrangement) -> Extent:
    name = x_factor(rows, arrangement)
    if name is None:
        return Extent()
    if is_quantity(rows[name]):
        return Extent.of_numbers(rows[name].to_numpy(), quantity=name)
    return Extent(quantity=name, names=frozenset(rows[name]))


def _x_axes(
    contents: dict[Place, pl.DataFrame], groups: list[list[Place]], arrangement: Arrangement, namer: Namer
) -> dict[Place, XAxis]:
    panel_width, _ = usual_size(len(contents))
    x_axes: dict[Place, XAxis] = {}
    for group in groups:
        rows = pl.concat(contents[place] for place in group)
        axis = scales.x_axis(rows, x_factor(rows, arrangement), namer, 0.75 * panel_width, _MOST_TICKS)
        x_axes |= dict.fromkeys(group, axis)
    return x_axes
