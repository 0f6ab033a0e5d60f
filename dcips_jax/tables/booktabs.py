"""A table for a paper, in LaTeX: booktabs rules, readable headings, and each value with its standard error."""

import itertools
import math
import textwrap
from collections.abc import Collection, Mapping, Sequence

import polars as pl

from dcips_jax.tables.markup import latex_cell
from dcips_jax.tables.short_labels import Namer

_HEADINGS = {
    "upper": "$U$",
    "lower": "$L$",
    "mse": "MSE",
    "mae": "MAE",
    "cips_mse": "MSE of cIPS",
    "equal_mse": "MSE at $U = L$",
    "relative_mse": "MSE / IPS",
    "worst_relative_mse": "Worst MSE / IPS",
    "held_out_relative_mse": "Held-out MSE / IPS",
    "worst_scenario": "Worst in",
    "target_value": "True value",
}
_ERROR_DIGITS = 2
_NEGLIGIBLE = 1e-7  # An error of this share of its value is rounding noise.
_PLAIN_POWERS = range(-5, 5)  # A column with a value of any other power of ten is written with powers.
_LONGEST_TEXT = 40  # Characters. Longer text becomes a letter, which a note spells out.
_NOTE_WIDTH = 72  # Characters.
_MISSING = "--"
_DAGGER = r"\rlap{$^\dagger$}"  # It has no width, so that the digits stay in line.
_ADVICE = r"% Needs \usepackage{booktabs}. If it is too wide, wrap it in graphicx's \resizebox{\linewidth}{!}{...}."


def to_booktabs(
    table: pl.DataFrame,
    notes: Sequence[str] = (),
    proper_names: Collection[str] = (),
    daggers: Mapping[str, Sequence[bool]] | None = None,
    bold: Collection[tuple[str, int]] = (),
) -> str:
    """A `tabular` in which each column that ends in `_se` is merged into the column that it belongs to.

    Headings are reworded for a reader, except those among `proper_names`. `daggers` says which rows of a column
    get one. `bold` has the column and the row of each entry to set in bold.
    """
    columns = [name for name in table.columns if not _is_error(name, table)]
    alignments = "".join("r" if table[name].dtype.is_numeric() else "l" for name in columns)
    headings = [latex_cell(name) if name in proper_names else _heading(name) for name in columns]
    namer = Namer()
    entries = [_entries(table, name, namer) for name in columns]
    for name, row in bold:
        column = entries[columns.index(name)]
        column[row] = rf"\textbf{{\boldmath {column[row]}}}"
    for name, has_dagger in (daggers or {}).items():
        column = entries[columns.index(name)]
        for row in itertools.compress(range(table.height), has_dagger):
            if column[row] != _MISSING:
                column[row] += _DAGGER

    lines = [_ADVICE, rf"\begin{{tabular}}{{{alignments}}}", r"\toprule"]
    lines += [_row(headings), r"\midrule"]
    lines += [_row(row) for row in zip(*entries, strict=True)]
    lines.append(r"\bottomrule")

    # A note has no width, so that it never stretches the columns.
    paragraphs = [*namer.notes, " ".join(notes)]
    for line in itertools.chain.from_iterable(textwrap.wrap(text, _NOTE_WIDTH) for text in paragraphs):
        note = rf"\rlap{{\footnotesize {latex_cell(line)}}}"
        lines.append(_row([rf"\multicolumn{{{len(columns)}}}{{l}}{{{note}}}"]))

    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def _is_error(name: str, table: pl.DataFrame) -> bool:
    return name.endswith("_se") and name.removesuffix("_se") in table.columns


def _row(entries: Sequence[str]) -> str:
    return " & ".join(entries) + r" \\"


def _heading(name: str) -> str:
    if name in _HEADINGS:
        return _HEADINGS[name]
    words = name.replace("_", " ")
    return latex_cell(words[:1].upper() + words[1:])


def _entries(table: pl.DataFrame, name: str, namer: Namer) -> list[str]:
    values = table[name].to_list()
    if table[name].dtype == pl.String:
        texts = table[name].drop_nulls().unique(maintain_order=True).to_list()
        short = namer.labels(name.replace("_", " "), texts, _LONGEST_TEXT) if texts else {}
        values = [short.get(value) for value in values]

    entries = [latex_cell(value) or _MISSING for value in values]
    if f"{name}_se" not in table.columns:
        return entries

    pairs = enumerate(zip(values, table[f"{name}_se"], strict=True))
    measured = {row: (value, error) for row, (value, error) in pairs if _has_error(value, error)}
    powers = [_power_of_ten(max(abs(value), error)) for value, error in measured.values()]
    with_power = any(power not in _PLAIN_POWERS for power in powers)

    for row, (value, error) in measured.items():
        entries[row] = f"${with_error(value, error, with_power)}$"
    return entries


def _has_error(value: object, error: object) -> bool:
    if not isinstance(value, float) or not isinstance(error, float):
        return False
    return math.isfinite(value) and _NEGLIGIBLE * abs(value) < error < math.inf


def with_error(value: float, error: float, with_power: bool = False) -> str:
    r"""The error to two digits, and the value to the same decimal place.

    >>> print(with_error(0.0076543, 0.000112), "and", with_error(-3.456e-6, 9.96e-8, with_power=True))
    0.00765 \pm 0.00011 and (-3.46 \pm 0.10) \times 10^{-6}
    """
    error = float(f"{error:.{_ERROR_DIGITS}g}")
    last_place = _power_of_ten(error) - _ERROR_DIGITS + 1
    value = round(value, -last_place) + 0.0  # Adding zero drops the sign of -0.

    if not with_power:
        decimals = max(-last_place, 0)
        return rf"{value:.{decimals}f} \pm {error:.{decimals}f}"

    power = _power_of_ten(max(abs(value), error))
    decimals = power - last_place
    scale = 10.0**power
    return rf"({value / scale:.{decimals}f} \pm {error / scale:.{decimals}f}) \times 10^{{{power}}}"


def _power_of_ten(number: float) -> int:
    _, _, exponent = f"{number:e}".partition("e")
    return int(exponent)
