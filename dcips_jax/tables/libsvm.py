"""The text format of libsvm and SVMlight: a label, and then `index:value` for each feature that is not 0."""

import re
from collections.abc import Iterator

import polars as pl

from dcips_jax.tables.chunks import Chunk
from dcips_jax.tables.sizes import check_spread
from dcips_jax.tables.source import Source
from dcips_jax.tables.text import TextFile
from dcips_jax.tables.word_lines import Lines, SparseCells, as_numbers

LABEL = "label"

_COMMENT = "#"
_LINE = r"^[^\s:,]+(\s+\d+:[^\s:]+)*\s*$"
_NUMBERED_LINE = re.compile(r"\s*[+-]?\d+([.,]\d+)*\s+(qid:\d+\s+)?\d+:[^\s:;]+(\s+\d+:|\s*#|\s*$)")


def is_libsvm(file: TextFile) -> bool:
    """Whether its first line that has more than a label is a line of features."""
    lines = (line for line in file.head if len(line.partition(_COMMENT)[0].split()) > 1)
    return _NUMBERED_LINE.match(next(lines, "")) is not None


def open_libsvm(file: TextFile) -> Source:
    """The columns are `LABEL`, and each feature's index."""
    lines = Lines.of(file, _COMMENT)
    text = lines.text.str.replace(f"{_COMMENT}.*", "").str.replace(r"\sqid:\d+", "")
    lines.refuse(~text.str.contains(_LINE), "not one label, and then index:value for each feature")

    words = text.str.extract_all(r"[^\s:]+")
    cells = SparseCells(lines, words.list.slice(1))
    first_index = 0 if cells.has(0) else 1
    last_index = int(cells.largest_indices.drop_nulls().to_numpy().max())
    indices = range(first_index, last_index + 1)
    check_spread(file.name, len(words), len(indices))

    def read(column: str) -> pl.Series:
        if column == LABEL:
            return as_numbers(lines, words.list.first(), "the label")
        return as_numbers(lines, cells.column(int(column), default="0"), f"feature {column}")

    def chunks(columns: list[str], _most: int | None) -> Iterator[Chunk]:
        yield Chunk(pl.DataFrame({column: read(column) for column in columns}), [lines.origin], complete=True)

    return Source(name=file.name, columns=[LABEL, *map(str, indices)], chunks=chunks, roles={LABEL: LABEL})
