"""Tables as Markdown, LaTeX and HTML. A user's text stays text in each."""

import html
import math
import re
from collections.abc import Iterable, Iterator

import polars as pl

_NOTEBOOK_ROWS = 30

# An underscore between two letters or digits means nothing to Markdown, and is left as it is.
_MARKDOWN_SIGN = re.compile(r"([\\`*\[\]<>|~$&!#]|(?<![^\W_])_|_(?![^\W_]))")

_LATEX_ESCAPES = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "†": r"$\dagger$",
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    }
)


def cell(value: object) -> str:
    """A value as people read it: four digits of a number, and text on one line."""
    if value is None:
        return ""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return "".join(character if character.isprintable() else " " for character in str(value))


def to_markdown(table: pl.DataFrame) -> Iterator[str]:
    """A table as Markdown: its header, and then a row at a time."""
    rules = ["---:" if kind.is_numeric() else "---" for kind in table.dtypes]
    rule = "|".join(["", *rules, "\n"])

    yield _markdown_row(table.columns) + rule
    for row in table.iter_rows():
        yield _markdown_row(row)


def _markdown_row(values: Iterable[object]) -> str:
    texts = [_MARKDOWN_SIGN.sub(r"\\\1", cell(value)) for value in values]
    return f"| {' | '.join(texts)} |\n"


def to_latex(table: pl.DataFrame) -> Iterator[str]:
    """A table as LaTeX's `tabular`: its header, a row at a time, and its end."""
    alignments = "".join("r" if kind.is_numeric() else "l" for kind in table.dtypes)
    begin = "\\begin{tabular}{" + alignments + "}\n"
    end = "\\end{tabular}\n"
    rule = "\\hline\n"

    yield begin + rule + _latex_row(table.columns) + rule
    for row in table.iter_rows():
        yield _latex_row(row)
    yield rule + end


def _latex_row(values: Iterable[object]) -> str:
    return " & ".join(map(latex_cell, values)) + " \\\\\n"


def latex_cell(value: object) -> str:
    """A value as LaTeX: a float as mathematics, and anything else as text."""
    text = cell(value)
    if not isinstance(value, float):
        return text.translate(_LATEX_ESCAPES)
    if not text:
        return ""

    number = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    number = number.replace("inf", r"\infty")
    return f"${number}$"


def html_text(value: object) -> str:
    """A value as HTML, with no dollar sign that a notebook would read as mathematics."""
    return html.escape(cell(value)).replace("$", "<span>$</span>")


def to_html(table: pl.DataFrame) -> str:
    """A table's first rows as HTML, for a notebook."""
    header = _html_row("th", table.columns)
    body = "".join(_html_row("td", row) for row in table.head(_NOTEBOOK_ROWS).iter_rows())

    text = f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
    if len(table) > _NOTEBOOK_ROWS:
        text += f"<p>The first {_NOTEBOOK_ROWS} of {len(table):,} rows.</p>"
    return text


def _html_row(tag: str, values: Iterable[object]) -> str:
    cells = "".join(f"<{tag}>{html_text(value)}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"
