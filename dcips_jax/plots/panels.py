"""A grid of panels that is as large as its labels, its legend and its notes need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dcips_jax.plots import labels, ticks
from dcips_jax.plots.style import LEGEND_FONT_SIZE, Picture, literal, open_frame

_LABEL_SIZE = 9
_NOTE_SIZE = 8

# In inches.
_LEFT_MARGIN = 0.75  # For the numbers of the y axis.
_BOTTOM_MARGIN = 0.35
_SLACK = 0.35  # How much narrower than its share of the figure a panel may turn out.
_LEGEND_ROW = 0.21
_LEGEND_HANDLE = 0.6
_LEGEND_TITLE_WIDTH = 1.5

#: The row and the column of a panel.
Place = tuple[int, int]


class Legend(NamedTuple):
    title: str
    labels: list[str]
    handles: list[Line2D]


class Layout(NamedTuple):
    """The panels and the text around them. A title or a row's label has one entry for each of its factors."""

    places: list[Place]
    titles: dict[Place, list[str]]
    row_labels: dict[int, list[str]]
    x_label: str
    y_label: str
    legend: Legend | None
    notes: list[str]
    least_width: float  # Of a panel, in inches, for its names along x.
    tick_height: float  # What those names take below it.


def usual_size(count: int) -> tuple[float, float]:
    """The width and the height of each of `count` panels, in inches."""
    if count == 1:
        return 5.0, 3.6
    return (3.2, 2.5) if count <= 6 else (2.5, 1.9)


def make_panels(layout: Layout) -> tuple[Figure, dict[Place, Axes]]:
    """The labelled figure, and its empty panels."""
    rows = 1 + max(row for row, _ in layout.places)
    columns = 1 + max(column for _, column in layout.places)
    panel_width, panel_height = usual_size(len(layout.places))
    panel_width = max(panel_width, layout.least_width + _SLACK)

    def across(paragraphs: Sequence[str]) -> str:
        return labels.wrapped(paragraphs, panel_width - _SLACK, _LABEL_SIZE)

    def upright(paragraphs: Sequence[str]) -> str:
        return labels.wrapped(paragraphs, panel_height - _SLACK / 2, _LABEL_SIZE)

    titles = {place: across(title) for place, title in layout.titles.items()}
    row_labels = {row: upright(label) for row, label in layout.row_labels.items()}
    x_label = across([layout.x_label])
    y_label = upright([layout.y_label])

    # Each column's lowest panel has the x axis. In a ragged grid, those are in several rows.
    lowest = {column: row for row, column in sorted(layout.places)}
    below = _BOTTOM_MARGIN + layout.tick_height + _tallest([x_label])
    titled_rows = {row for row, _ in titles}

    width = columns * panel_width + _LEFT_MARGIN + _tallest([y_label]) + _tallest(list(row_labels.values()))
    height = rows * panel_height + len(titled_rows) * _tallest(list(titles.values()))
    height += len(set(lowest.values())) * below

    figure = Picture(figsize=(width, height), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    panels = {place: figure.add_subplot(grid[place]) for place in layout.places}

    for (row, column), axes in panels.items():
        in_row = [other for other_row, other in panels if other_row == row]
        is_first = column == min(in_row)
        is_lowest = row == lowest[column]

        open_frame(axes)
        axes.tick_params(labelsize=ticks.FONT_SIZE, labelleft=is_first, labelbottom=is_lowest)
        axes.set_title(titles.get((row, column), ""), fontsize=_LABEL_SIZE)
        axes.set_xlabel(x_label if is_lowest else "", fontsize=_LABEL_SIZE)
        axes.set_ylabel(y_label if is_first else "", fontsize=_LABEL_SIZE)
        if row in row_labels and column == max(in_row):
            _label_row(axes, row_labels[row])

    if layout.legend is not None:
        _add_legend(figure, layout.legend)
    add_notes(figure, layout.notes)
    return figure, panels


def _tallest(texts: list[str]) -> float:
    return max((labels.height(text, _LABEL_SIZE) for text in texts), default=0)


def _label_row(axes: Axes, text: str) -> None:
    axes.annotate(
        text,
        xy=(1, 0.5),
        xycoords="axes fraction",
        xytext=(6, 0),
        textcoords="offset points",
        rotation=-90,
        ha="left",
        va="center",
        multialignment="center",
        fontsize=_LABEL_SIZE,
    )


def _add_legend(figure: Figure, legend: Legend) -> None:
    """Widen the figure by a legend, which has as many columns as it takes to stay beside the panels."""
    width, height = figure.get_size_inches()
    title = labels.wrapped([legend.title], _LEGEND_TITLE_WIDTH, LEGEND_FONT_SIZE)

    rows_that_fit = (height - labels.height(title, LEGEND_FONT_SIZE) - _SLACK) // _LEGEND_ROW
    columns = math.ceil(len(legend.labels) / max(rows_that_fit, 1))
    entry_width = _LEGEND_HANDLE + max(labels.inches(label, LEGEND_FONT_SIZE) for label in legend.labels)
    legend_width = max(columns * entry_width, labels.inches(title, LEGEND_FONT_SIZE)) + _SLACK

    figure.set_size_inches(width + legend_width, height)
    figure.legend(
        legend.handles,
        [literal(label) for label in legend.labels],
        title=title,
        ncols=columns,
        loc="outside right upper",
        frameon=False,
        fontsize=LEGEND_FONT_SIZE,
        title_fontsize=LEGEND_FONT_SIZE,
    )


def add_notes(figure: Figure, notes: list[str]) -> None:
    """Lengthen the figure by notes at its foot. `figure.supxlabel("")` takes them out, for a caption of one's own."""
    if not notes:
        return
    width, height = figure.get_size_inches()
    text = labels.wrapped(notes, width - _SLACK, _NOTE_SIZE)

    figure.set_size_inches(width, height + labels.height(text, _NOTE_SIZE))
    figure.supxlabel(text, x=0.1 / width, ha="left", fontsize=_NOTE_SIZE, color="0.25")
