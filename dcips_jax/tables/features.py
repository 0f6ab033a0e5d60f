"""A table's columns as a matrix of features, with its categories and its missing values spelt out as numbers."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, warn
from dcips_jax.tables.chunks import Chunk
from dcips_jax.tables.labels import in_words
from dcips_jax.tables.names import TEXT_TYPES, in_order_of_appearance, normalise
from dcips_jax.tables.numbers import NumberReader, find_words
from dcips_jax.tables.read import open_table
from dcips_jax.tables.sizes import check_spread
from dcips_jax.tables.source import ExpectedColumns

_FEW = 10  # So many distinct values may be categories, whatever they look like.
_FEWEST_NUMBERED_ROWS = 10  # Fewer values may look like row numbers by accident.
_ROW_NUMBER_NAMES = ("id", "rowid", "index", "rownumber", "rownames", "unnamed:0")


class Features(NamedTuple):
    matrix: np.ndarray  # Shaped (rows, columns). A category, or a number that may be missing, takes several columns.
    used: list[str]  # The table's columns that it is made from.
    categorical: list[str]
    missing_numbers: int


def read_features(chunk: Chunk, columns: list[str], categorical: Collection[str] = ()) -> Features:
    """Read these columns. Those with words are taken for categories, as are those in `categorical`."""
    codes = {}
    numeric = []
    left_out = []
    for column in columns:
        if column not in categorical and not _holds_categories(chunk, column):
            numeric.append(column)
            continue
        codes[column] = in_order_of_appearance(chunk.names(column).fill_null(""))  # A blank is a category too.
        if codes[column].max() >= max(_FEW, len(chunk.frame) / 2):
            del codes[column]
            left_out.append(column)
    if left_out:
        warn("names-left-out", f"{chunk.name}: left out, as names that seldom repeat: {in_words(left_out)}.")

    used = [column for column in columns if column not in left_out]
    if not used:
        raise InputError(f"{chunk.name} has no column of features; add some.")
    if codes:
        categories = sum(int(each.max()) + 1 for each in codes.values())
        check_spread(chunk.name, len(chunk.frame), len(numeric) + categories)

    numbers = NumberReader().read(chunk, numeric, optional=numeric)
    _warn_of_row_numbers(numbers, chunk.name)
    blocks = [_one_hot(codes[column]) if column in codes else _filled(numbers[column]) for column in used]
    return Features(
        matrix=np.column_stack(blocks).astype(np.float64, copy=False),
        used=used,
        categorical=list(codes),
        missing_numbers=sum(int(np.isnan(values).sum()) for values in numbers.values()),
    )


def features_of_frame(frame: object, names: Sequence[str], wanted: np.ndarray) -> np.ndarray:
    """The matrix of the `wanted` rows of a data frame. One that NumPy can read as finite numbers is read so."""
    with contextlib.suppress(TypeError, ValueError):
        matrix = np.array(frame, dtype=np.float64)[wanted]
        if np.isfinite(matrix).all():
            _warn_of_row_numbers(dict(zip(names, matrix.T, strict=True)), "features")
            return matrix

    table = open_table(frame, "features", ExpectedColumns([]))
    return read_features(table.read_all(table.columns).keep(wanted), table.columns).matrix


def _warn_of_row_numbers(columns: Mapping[str, np.ndarray], table: str) -> None:
    for column, values in columns.items():
        if normalise(column) in _ROW_NUMBER_NAMES or _are_row_numbers(values):
            warn(
                "row-number-feature",
                f"{table}: the feature {column!r} looks like a row number or an id. In a table that was sorted by "
                f"label, it gives the label away. Leave it out; a study does so with ignore = [{column!r}].",
            )


def _are_row_numbers(values: np.ndarray) -> bool:
    """Whether they are distinct whole numbers that are in order, or else leave few gaps."""
    if len(values) < _FEWEST_NUMBERED_ROWS:
        return False
    if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
        return False
    is_in_order = len(np.unique(np.sign(np.diff(values)))) == 1
    return is_in_order or np.ptp(values) < 2 * len(values)


def _holds_categories(chunk: Chunk, column: str) -> bool:
    """Whether a column has words. A few words among many different numbers are mistakes, and are refused."""
    if chunk.frame[column].dtype not in TEXT_TYPES:
        return False
    text = chunk.frame[column].cast(pl.String)
    numbers = text.cast(pl.Float64, strict=False)
    if not numbers.has_nulls():
        return False

    distinct = text.unique(maintain_order=True)
    words = distinct.filter(find_words(distinct))
    if words.is_empty():
        return False
    if len(words) <= _FEW < len(distinct) - len(words):
        is_word = text.is_in(words.implode()).fill_null(False)
        chunk.refuse(column, is_word, "a word among numbers", "Give a number or a blank.")
    if numbers.is_finite().any():
        warn(
            "words-among-numbers",
            f"{chunk.name}, column {column!r} has words among its numbers, such as {in_words([words[0]])}, so each "
            f"value is read as a category. If that is right, say so in a study with categorical = [{column!r}].",
        )
    return True


def _one_hot(codes: np.ndarray) -> np.ndarray:
    return codes[:, None] == np.arange(int(codes.max()) + 1)


def _filled(numbers: np.ndarray) -> np.ndarray:
    """The numbers. If some are missing, they have the others' mean, and a second column marks them."""
    is_missing = np.isnan(numbers)
    if not is_missing.any():
        return numbers
    mean = 0.0 if is_missing.all() else np.nanmean(numbers)
    return np.column_stack([np.where(is_missing, mean, numbers), is_missing])
