"""`kind = "classification"` in a study: a table of features and labels, as the fields of a `Classification`."""

import collections
import functools
from collections.abc import Callable, Mapping
from pathlib import Path

import msgspec
import numpy as np
import polars as pl

from dcips_jax.errors import InputError, inform
from dcips_jax.tables import formats, libsvm
from dcips_jax.tables.features import Features, read_features
from dcips_jax.tables.headless import index_of, open_by_position
from dcips_jax.tables.labels import find_labelled, in_words
from dcips_jax.tables.names import in_order_of_appearance
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import ExpectedColumns, Source
from dcips_jax.tables.text import TextFile

_USUAL_LABEL = "label"
_NAME_THE_LABEL = (
    'Name the column of labels with label = "NAME", or give its position, such as label = -1 for the last.'
)

_Column = str | int  # A name, or a position.


class _Keys(msgspec.Struct):
    """What a study says of its table. The manual describes each."""

    table: str
    label: _Column | None = None
    columns: list[_Column | float] | None = None
    ignore: list[_Column] = []
    categorical: list[_Column] = []
    header: bool | None = None


KEYS = _Keys.__struct_fields__


def read(folder: Path, given: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Read `features`, shaped (rows, features), and `labels`, shaped (rows,), from the table that a study describes."""
    try:
        keys = msgspec.convert(given, _Keys)
    except msgspec.ValidationError as error:
        raise InputError(
            f'{error}. Give labelled data as table = "FILE", label = "NAME" and, optionally, columns = ["NAME"].'
        ) from None

    expected = ExpectedColumns([[keys.label if isinstance(keys.label, str) else _USUAL_LABEL]])
    table = open_table(folder / keys.table, "The table", expected, open_text=functools.partial(_open_text, keys))
    label_column = _label_column(table, keys.label)
    feature_columns = _feature_columns(table, keys, label_column)
    categorical = [*table.categorical, *(_find(table, column) for column in keys.categorical)]

    chunk = table.read_all([label_column, *feature_columns])
    labels = chunk.names(label_column)
    if isinstance(keys.label, int) and not label_column.isdigit() and label_column in labels:
        raise InputError(f"{table.name} seems to have no header, as {label_column!r} is a label. Add one.")
    is_labelled = find_labelled(labels, f"{table.name}, column {label_column!r}")
    labels = labels.filter(is_labelled)

    try:
        features = read_features(chunk.keep(is_labelled), feature_columns, categorical)
    except InputError as error:
        remedy = 'To leave a column out, give ignore = ["NAME"], or list the features: columns = ["NAME"].'
        raise InputError(f"{error.text} {remedy}") from None

    inform("table-read", _what_was_read(table.name, features, labels.alias(label_column)))

    # As numbers, the labels are not checked again for each setting.
    return {"features": features.matrix, "labels": in_order_of_appearance(labels)}


def _open_text(keys: _Keys, file: TextFile, open_plain: Callable[[], Source]) -> Source:
    if libsvm.is_libsvm(file):
        return libsvm.open_libsvm(file)
    if not formats.is_delimited(file):
        return open_plain()

    if isinstance(keys.label, int):
        return open_by_position(file, keys.label, keys.header)
    if keys.header is False:
        raise InputError(f"{file.name} has no header, so give the label's position, such as label = -1 for the last.")
    return open_plain()


def _label_column(table: Source, label: _Column | None) -> str:
    if libsvm.LABEL in table.roles:
        return table.roles[libsvm.LABEL]
    if isinstance(label, int):
        column = table.columns[index_of(label, len(table.columns), table.name)]
        if str(label) in table.columns and column != str(label):
            raise InputError(
                f"{table.name} has {column!r} at position {label}, and another column named '{label}'. Give the "
                "label's name, in quotes."
            )
        return column

    name = _USUAL_LABEL if label is None else label
    if table.find([name]) is None:
        if label is None and table.categorical and table.categorical[-1] == table.columns[-1]:
            return table.columns[-1]  # As in Weka.
        if table.headless:
            raise InputError(f"{table.name} has no header: it starts with a line of data. {_NAME_THE_LABEL}")
    return table.require([name], _NAME_THE_LABEL)


def _feature_columns(table: Source, keys: _Keys, label_column: str) -> list[str]:
    """The columns that were listed, or else all that have a name. The label is never one of them."""
    left_out = {label_column, *(_find(table, column) for column in keys.ignore)}
    if keys.columns:
        listed = [_find(table, column) for column in keys.columns if column != ""]
    else:
        # Looking up thousands of names is slow, so only those that repeat are looked up, which refuses them.
        counts = collections.Counter(column for column in table.columns if column)
        listed = [column if count == 1 else _find(table, column) for column, count in counts.items()]

    features = [column for column in dict.fromkeys(listed) if column not in left_out]
    if not features:
        raise InputError(f"{table.name} has no column but {label_column!r}; add the features.")
    return features


def _find(table: Source, column: _Column | float) -> str:
    """A number is a position, unless it is the very name of a column."""
    if not isinstance(column, int) or str(column) in table.columns:
        return table.require([str(column)], "Check the spelling.")
    return table.columns[index_of(column, len(table.columns), table.name)]


def _what_was_read(table: str, features: Features, labels: pl.Series) -> str:
    distinct = labels.unique(maintain_order=True).to_list()
    text = (
        f"Read {len(labels):,} rows, {len(features.used):,} features and {len(distinct):,} labels from {table}. "
        f"The labels, in column {labels.name!r}, are {in_words(distinct)}."
    )
    if features.categorical:
        text += f" Read as categories: {in_words(features.categorical)}."
    if features.missing_numbers:
        text += f" Missing numbers: {features.missing_numbers:,}."
    return text
