"""A grid of panels that is as large as its labels, its legend and its notes need, or else as wide as a page."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dcips_jax.plots import labels, ticks
from dcips_jax.plots.scales import NAME_WIDTH
from dcips_jax.plots.style import LEGEND_FONT_SIZE, Picture, literal, open_frame

LONGEST_ON_PAGE = 44  # Characters of a name in the legend.

_LABEL_SIZE = 9
_PAGE_LABEL_SIZE = 8
_NOTE_SIZE = 8

# In inches.
_PAGE_WIDTH = 6.8
_LEFT_MARGIN = 0.75  # For the numbers of the y axis.
_BOTTOM_MARGIN = 0.35
_SLACK = 0.35  # How much narrower than its share of the figure a panel may turn out.
_PAGE_GAP = 0.15  # Between two panels on a page.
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
    x_labels: dict[Place, str]  # Of the panels that show the numbers of their x axis.
    y_labels: dict[Place, str]  # Likewise. Only the first of a row shows its label too.
    upright_ticks: list[list[str]]  # The names that stand upright along each x axis.
    legend: Legend | None
    notes: list[str]
    height_on_page: float | None = None  # Of a panel, in inches, if the figure is to be as wide as a page.


def usual_size(count: int) -> tuple[float, float]:
    """The width and the height of each of `count` panels, in inches."""
    if count == 1:
        return 5.0, 3.6
    return (3.2, 2.5) if count <= 6 else (2.5, 1.9)


def width_on_page(columns: int) -> float:
    """About how long the x axis is, in inches, of each of so many panels across a page."""
    return (_PAGE_WIDTH - _LEFT_MARGIN) / columns - _PAGE_GAP


def make_panels(layout: Layout) -> tuple[Figure, dict[Place, Axes]]:
    """The labelled figure, and its empty panels."""
    rows = 1 + max(row for row, _ in layout.places)
    columns = 1 + max(column for _, column in layout.places)
    is_page = layout.height_on_page is not None
    size = _PAGE_LABEL_SIZE if is_page else _LABEL_SIZE
    text_width, panel_height = _room(layout, columns)

    def across(paragraphs: Sequence[str]) -> str:
        return labels.wrapped(paragraphs, text_width, size)

    def upright(paragraphs: Sequence[str]) -> str:
        return labels.wrapped(paragraphs, panel_height - _SLACK / 2, size)

    def tallest(texts: Iterable[str]) -> float:
        return max((labels.height(text, size) for text in texts), default=0)

    titles = {place: across(title) for place, title in layout.titles.items()}
    row_labels = {row: upright(label) for row, label in layout.row_labels.items()}
    x_labels = {place: across([label]) for place, label in layout.x_labels.items()}
    y_labels = {place: upright([label]) for place, label in layout.y_labels.items()}

    names = [name for each in layout.upright_ticks for name in each]
    below = _BOTTOM_MARGIN + max((labels.inches(name, ticks.FONT_SIZE) for name in names), default=0)
    height = rows * panel_height + len({row for row, _ in titles}) * tallest(titles.values())
    height += len({row for row, _ in x_labels}) * (below + tallest(x_labels.values()))

    width = columns * (text_width + _SLACK) + len({column for _, column in y_labels}) * _LEFT_MARGIN
    width += tallest(y_labels.values()) + tallest(row_labels.values())

    figure = Picture(figsize=(_PAGE_WIDTH if is_page else width, height), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    panels = {place: figure.add_subplot(grid[place]) for place in layout.places}

    for place, axes in panels.items():
        row, column = place
        in_row = [other for other_row, other in panels if other_row == row]

        open_frame(axes)
        axes.tick_params(labelsize=ticks.FONT_SIZE, labelleft=place in y_labels, labelbottom=place in x_labels)
        axes.set_title(titles.get(place, ""), fontsize=size)
        axes.set_xlabel(x_labels.get(place, ""), fontsize=size)
        axes.set_ylabel(y_labels[place] if column == min(in_row) else "", fontsize=size)
        if row_labels.get(row) and column == max(in_row):
            _label_row(axes, row_labels[row])
    figure.align_ylabels()

    if layout.legend is not None:
        add_legend = _add_legend_above if is_page else _add_legend_beside
        add_legend(figure, layout.legend)
    add_notes(figure, layout.notes)
    return figure, panels


def _room(layout: Layout, columns: int) -> tuple[float, float]:
    """The width that a panel has for its text, and its height, in inches."""
    if layout.height_on_page is not None:
        return width_on_page(columns) + _PAGE_GAP / 2, layout.height_on_page

    width, height = usual_size(len(layout.places))
    most_names = max(map(len, layout.upright_ticks), default=0)
    return max(width - _SLACK, 1.15 * most_names * NAME_WIDTH), height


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


def _add_legend_above(figure: Figure, legend: Legend) -> None:
    """Lengthen the figure by a legend, which has as few rows as its width allows."""
    width, height = figure.get_size_inches()
    entry_width = _LEGEND_HANDLE + max(labels.inches(label, _PAGE_LABEL_SIZE) for label in legend.labels)
    rows = math.ceil(len(legend.labels) / max(width // entry_width, 1))

    figure.set_size_inches(width, height + rows * _LEGEND_ROW)
    figure.legend(
        legend.handles,
        [literal(label) for label in legend.labels],
        ncols=math.ceil(len(legend.labels) / rows),
        loc="outside upper center",
        frameon=False,
        fontsize=_PAGE_LABEL_SIZE,
        handlelength=3.4,
        handletextpad=0.5,
        columnspacing=1.2,
    )


def _add_legend_beside(figure: Figure, legend: Legend) -> None:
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
        handlelength=2.8,
    )


def add_notes(figure: Figure, notes: list[str]) -> None:
    """Lengthen the figure by notes at its foot. `figure.supxlabel("")` takes them out, for a caption of one's own."""
    if not notes:
        return
    width, height = figure.get_size_inches()
    text = labels.wrapped(list(dict.fromkeys(notes)), width - _SLACK, _NOTE_SIZE)

    figure.set_size_inches(width, height + labels.height(text, _NOTE_SIZE))
    figure.supxlabel(text, x=0.1 / width, ha="left", fontsize=_NOTE_SIZE, color="0.25")
