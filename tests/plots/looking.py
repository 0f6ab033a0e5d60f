"""What a reader sees of a figure."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text


def notes(figure):
    return " ".join(figure.get_supxlabel().split())


def drawn_texts(figure, monkeypatch):
    """Each text that the renderer draws, with its box."""
    drawn = {}
    draw = Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn[id(text)] = text, text.get_window_extent(renderer)
        draw(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", record)
        FigureCanvasAgg(figure).draw()
    return list(drawn.values())


def faults(figure, monkeypatch):
    texts = [(text.get_text(), box) for text, box in drawn_texts(figure, monkeypatch)]
    page = figure.bbox.padded(1)
    cut_off = [text for text, box in texts if not (page.contains(*box.min) and page.contains(*box.max))]
    pairs = itertools.combinations(texts, 2)
    return cut_off + [(one, other) for (one, box), (other, other_box) in pairs if box.overlaps(other_box)]


def legend_names(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def look_of(line):
    return line.get_color(), line.get_marker(), line.get_markerfacecolor(), line._unscaled_dash_pattern


def solid_lines(axes):
    return [line for line in axes.lines if line.get_alpha() is None]
