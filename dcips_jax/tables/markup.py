"""Tables as Markdown, LaTeX and HTML. A user's text stays text in each."""

import html
import math
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

_NOTEBOOK_ROWS = 30
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def cell(value: Any) -> str:
    """A value for people: four digits of a number, and text on one line."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return "" if value is None else "".join(c if c.isprintable() else " " for c in str(value))


def to_markdown(table: pl.DataFrame) -> Iterator[str]:
    def line(values: Any) -> str:
        texts = (re.sub(r"([\\`*\[\]<>|~$&!#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", cell(value)) for value in values)
        return f"| {' | '.join(texts)} |\n"

    rule = "".join("|---:" if kind.is_numeric() else "|---" for kind in table.dtypes) + "|\n"
    yield line(table.columns) + rule
    yield from map(line, table.iter_rows())


def to_latex(table: pl.DataFrame) -> Iterator[str]:
    def entry(value: Any) -> str:
        if not isinstance(value, float):
            return "".join(_LATEX.get(character, character) for character in cell(value))
        number = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell(value)).replace("inf", r"\infty")
        return number and f"${number}$"

    def line(values: Any) -> str:
        return " & ".join(map(entry, values)) + " \\\\\n"

    columns = "".join("r" if kind.is_numeric() else "l" for kind in table.dtypes)
    yield f"\\begin{{tabular}}{{{columns}}}\n\\hline\n{line(table.columns)}\\hline\n"
    yield from map(line, table.iter_rows())
    yield "\\hline\n\\end{tabular}\n"


def html_text(value: Any) -> str:
    """Escaped, and with no dollar sign that a notebook would read as mathematics."""
    return html.escape(cell(value)).replace("$", "<span>$</span>")


def to_html(table: pl.DataFrame) -> str:
    def line(tag: str, values: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{html_text(value)}</{tag}>" for value in values) + "</tr>"

    body = "".join(line("td", row) for row in table.head(_NOTEBOOK_ROWS).iter_rows())
    more = f"<p>The first {_NOTEBOOK_ROWS} of {len(table):,} rows.</p>" if len(table) > _NOTEBOOK_ROWS else ""
    return f"<table><thead>{line('th', table.columns)}</thead><tbody>{body}</tbody></table>{more}"
