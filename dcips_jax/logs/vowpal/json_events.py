"""Decision Service JSON, one event a line. Its other fields stay available, by their dotted names."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.logs.vowpal import events
from dcips_jax.tables.json_records import Batch, as_series, field_paths, line_batches, pick
from dcips_jax.tables.source import Rows, Source
from dcips_jax.tables.text import TextFile

_NUMBERS = "_label_cost", "_label_probability", "_label_Action", "_labelIndex", "pdrop"
_OTHER_PROBLEMS = {
    "_outcomes": ("slates or conditional contextual bandit (ccb)", events.LISTS_REMEDY),
    "_label_ca": ("continuous-action (cats)", events.CONTINUOUS_REMEDY),
}
_KEYS = (*_NUMBERS, "a", "_skipLearn", *_OTHER_PROBLEMS)


def recognise(file: TextFile) -> Source | None:
    marks = re.compile(r'"(_label_cost|_label_probability|_outcomes|_label_ca)"\s*:')
    if not any(line.lstrip().startswith("{") and marks.search(line) for line in file.head):
        return None
    batches = line_batches(file)
    paths = field_paths(batches)
    if not paths.keys() & {"_label_cost", *_OTHER_PROBLEMS}:
        return None

    def read(columns: list[str]) -> Iterator[Rows]:
        others = [column for column in columns if column not in events.SCHEMA]
        for batch in batches():
            values = pick(batch, [*((key,) for key in _KEYS), *(paths[column] for column in others)])
            frame = _events(batch, dict(zip(_KEYS, values, strict=False)))
            frame = frame.with_columns(map(as_series, others, values[len(_KEYS) :]))
            yield Rows(frame.select(columns), [batch.origin], batch.complete)

    columns = [*events.SCHEMA, *(name for name in paths if name not in events.SCHEMA)]
    return Source(file.name, columns, read, True, events.ROLES | {"sample_weight": "sample weight"}, [events.COST_NOTE])


def _events(batch: Batch, fields: dict[str, list[Any]]) -> pl.DataFrame:
    for key, (kind, remedy) in _OTHER_PROBLEMS.items():
        if fields[key].count(None) < len(fields[key]):
            raise InputError(f"{batch.origin.name} is a Vowpal Wabbit {kind} log, which cannot be read; {remedy}.")

    # The chosen action comes first in `a`, and its probability first in `p`. They stand in for a missing label.
    stored = pl.DataFrame([as_series(key, fields[key]) for key in _NUMBERS])
    for key, label in ("a", "_label_Action"), ("p", "_label_probability"):
        firsts = stored[label]
        if firsts.has_nulls():
            lists = fields[key] if key in fields else pick(batch, [(key,)])[0]
            firsts = as_series(key, [value[0] if isinstance(value, list) and value else None for value in lists])
        stored = stored.with_columns(firsts.alias(f"{key}[0]"))
    raw = Rows(stored, [batch.origin])
    numbers = pl.DataFrame([_numbers(raw, key) for key in raw.frame.columns])
    raw.refuse("pdrop", ~numbers["pdrop"].fill_null(0).is_between(0, 1), "not a probability", "Correct it.")

    offered = pl.Series(
        [len(value) if isinstance(value, list) and value else None for value in fields["a"]], dtype=pl.Int64
    )
    skipped = pl.Series([value is True for value in fields["_skipLearn"]], dtype=pl.Boolean)
    action = pl.coalesce("_label_Action", "a[0]", pl.col("_labelIndex") + 1)
    unlabelled = pl.col("_label_cost").is_null() & pl.col("_label_probability").is_null()
    left_out = (
        pl.when(unlabelled & offered.is_null()).then(pl.lit("it is not a decision"))
        .when(skipped).then(pl.lit("it is skipped by _skipLearn"))
        .when(pl.col("pdrop") == 1).then(pl.lit("its pdrop is 1"))
        .when(unlabelled).then(pl.lit(events.UNLABELLED))
    )  # fmt: skip
    columns = [
        0 - pl.col("_label_cost"),
        pl.coalesce("_label_probability", "p[0]"),
        action,
        pl.coalesce("_labelIndex", action - 1),
        pl.lit(offered),
        1 / (1 - pl.col("pdrop").fill_null(0)),
        pl.lit(None),
        left_out,
    ]
    return numbers.select(
        x.cast(kind, strict=False).alias(name) for x, (name, kind) in zip(columns, events.SCHEMA.items(), strict=True)
    )


def _numbers(raw: Rows, key: str) -> pl.Series:
    """Null where the field is absent."""
    values = raw.frame[key]
    numbers = (
        pl.Series(np.full(len(values), np.nan)) if values.dtype.is_nested() else values.cast(pl.Float64, strict=False)
    )
    raw.refuse(key, values.is_not_null() & ~numbers.is_finite().fill_null(False), "not a number", "Correct it.")
    return numbers
