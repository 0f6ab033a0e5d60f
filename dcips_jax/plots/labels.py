"""Text that fits a figure: its measured size, and lines that are wrapped to a width."""

import functools
import textwrap
from collections.abc import Sequence

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from dcips_jax.plots.style import literal
from dcips_jax.tables.markup import cell

POINTS_PER_INCH = 72
LINE_SPACING = 1.3  # A line's height, in font sizes.

_HINTING = 1.08  # On a screen, text is a little wider than its outline.


@functools.lru_cache(maxsize=4096)
def inches(text: str, size: float) -> float:
    """The width of the text's longest line."""
    font = FontProperties(size=size)
    widths = [text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] for line in text.split("\n")]
    return _HINTING * max(widths) / POINTS_PER_INCH


def height(text: str, size: float) -> float:
    """The height of the text's lines, in inches."""
    return len(text.splitlines()) * LINE_SPACING * size / POINTS_PER_INCH


def wrapped(paragraphs: Sequence[str], width: float, size: float) -> str:
    """Text for matplotlib in which each paragraph starts a line, and no line is wider than `width` inches."""
    lines = []
    for paragraph in paragraphs:
        lines += _wrap(cell(paragraph), width, size)
    return "\n".join(map(literal, lines))


def _wrap(paragraph: str, width: float, size: float) -> list[str]:
    lines = [paragraph]
    characters = len(paragraph)
    while characters > 1 and (widest := max(inches(line, size) for line in lines)) > width:
        characters = max(min(characters - 1, int(characters * width / widest)), 1)
        lines = textwrap.wrap(" ".join(_broken(word, characters) for word in paragraph.split(" ")), characters)
    return lines


def _broken(word: str, characters: int) -> str:
    """A word that is too long for a line gets a space after the last underscore that fits."""
    end = word.rfind("_", 1, characters) + 1
    if len(word) <= characters or not end:
        return word
    return f"{word[:end]} {_broken(word[end:], characters)}"
