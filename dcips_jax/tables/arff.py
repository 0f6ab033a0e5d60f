"""ARFF, the text format of Weka and OpenML, with dense or sparse rows.

SciPy's reader is not used, since it has no sparse rows or text attributes, and drops a row's surplus cells unsaid.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.chunks import Chunk
from dcips_jax.tables.sizes import check_spread
from dcips_jax.tables.source import Source
from dcips_jax.tables.text import TextFile
from dcips_jax.tables.word_lines import Lines, SparseCells, as_numbers, first_line

_COMMENT = "%"
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_WORD = rf"{_QUOTED}|{_COMMENT}.*|[^\s,{{}}]+"  # Commas and spaces alike part words.
_ATTRIBUTE = re.compile(
    rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|numeric|real|integer|string|date)", re.IGNORECASE
)


class _Attribute(NamedTuple):
    name: str
    is_numeric: bool
    values: list[str]  # Those that a nominal attribute declares.


def is_arff(file: TextFile) -> bool:
    return first_line(file, _COMMENT).lower().startswith("@relation")


def open_arff(file: TextFile) -> Source:
    lines = Lines.of(file, _COMMENT)
    data_lines = lines.text.str.contains(r"(?i)^@data\s*(%|$)").arg_true()
    if data_lines.is_empty():
        raise InputError(f"{file.name} has no line @data, which comes before the rows of an ARFF file.")

    attributes = [_read_attribute(lines, line) for line in range(1, data_lines[0])]
    names = [attribute.name for attribute in attributes]
    rows = _Rows(lines.after(data_lines[0] + 1), attributes)

    def chunks(columns: list[str], _most: int | None) -> Iterator[Chunk]:
        frame = pl.DataFrame({column: rows.column(names.index(column)) for column in columns})
        yield Chunk(frame, [rows.lines.origin], complete=True)

    nominal = [attribute.name for attribute in attributes if attribute.values]
    return Source(name=file.name, columns=names, chunks=chunks, categorical=nominal)


def _read_attribute(lines: Lines, line: int) -> _Attribute:
    found = _ATTRIBUTE.match(lines.text[line])
    if found is None:
        raise InputError(
            f"{lines.origin.place(line)}: not an @attribute with a name and a type, which may be numeric, string, "
            "date, or its values in braces."
        )
    name, kind = found.groups()
    values = _words(pl.Series([kind]))[0] if kind.startswith("{") else pl.Series(dtype=pl.String)
    return _Attribute(
        name=_unquoted(pl.Series([name]))[0],
        is_numeric=kind.lower() in ("numeric", "real", "integer"),
        values=_unquoted(values).to_list(),
    )


class _Rows:
    """The lines below @data."""

    def __init__(self, lines: Lines, attributes: list[_Attribute]) -> None:
        self.lines = lines
        self._attributes = attributes
        self._words = _words(lines.text)
        self._sparse: SparseCells | None = None

        count = len(attributes)
        if not lines.text.str.starts_with("{").any():
            problem = (
                f"not {count} values, one for each attribute. Write ? for a missing one, and quote any with a space"
            )
            lines.refuse(self._words.list.len() != count, problem)
            return

        check_spread(lines.origin.name, len(lines.text), count)
        lines.refuse(~lines.text.str.contains(r"^\{.*\}\s*(%|$)"), "not a row in braces, as the others are")
        self._sparse = SparseCells(lines, self._words)
        lines.refuse(self._sparse.largest_indices >= count, f"an index is beyond the {count} attributes")

    def column(self, index: int) -> pl.Series:
        name, is_numeric, declared = self._attributes[index]
        if self._sparse is None:
            words = self._words.list.get(index)
        else:
            words = self._sparse.column(index, default=declared[0] if declared else "0")

        values = _unquoted(words.replace("?", None))
        if is_numeric:
            return as_numbers(self.lines, values, f"the value of {name!r}")
        if declared:
            self.lines.refuse(~values.is_in(declared), f"the value of {name!r} is not one that its @attribute lists")
        return values


def _words(text: pl.Series) -> pl.Series:
    """A list for each line, without any comment at its end."""
    return text.str.extract_all(_WORD).list.filter(~pl.element().str.starts_with(_COMMENT))


def _unquoted(words: pl.Series) -> pl.Series:
    is_quoted = words.str.contains(f"^(?:{_QUOTED})$").fill_null(False)
    if not is_quoted.any():
        return words
    inside = words.str.slice(1).str.head(-1).str.replace_all(r"\\(.)", "${1}")
    return inside.zip_with(is_quoted, words)
