"""Vowpal Wabbit's JSON, one event a line: its plain form, and Decision Service JSON (DSJSON).

An event's other fields stay available, by their dotted names.
"""

import re
from collections.abc import Iterator, Set
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.logs.vowpal import events
from dcips_jax.tables.json_records import Batch, Batches, as_series, decode_whole, field_paths, line_batches, pick
from dcips_jax.tables.source import Chunk, Source
from dcips_jax.tables.text import TextFile

_NUMBERS = "_label_cost", "_label_probability", "_label_Action", "_labelIndex", "pdrop"
_TEXT_LABEL = "_label_Action", "_label_cost", "_label_probability"
_OTHER_PROBLEMS = {
    "_outcomes": ("slates or conditional contextual bandit (ccb)", events.LISTS_REMEDY),
    "_label_ca": ("continuous-action (cats)", events.CONTINUOUS_REMEDY),
}
_KEYS = (*_NUMBERS, "a", "_skipLearn", "_checkpoint", *_OTHER_PROBLEMS)
_SPELLINGS = {key.lower(): key for key in (*_NUMBERS, "_skipLearn")}  # vw reads these in any case.
_LABEL = re.compile(r'"(_label_cost|_label_probability|_outcomes|_label_ca)"\s*:|"_label"\s*:\s*(\{|"\d+:)', re.I)


class Form(NamedTuple):
    is_plain: bool
    names_actions: bool  # `_label_Action` varies. Beside `_multi`, vw ignores it, and it is often a constant.


def recognise(file: TextFile) -> Source | None:
    if not any(line.lstrip().startswith("{") and _LABEL.search(line) for line in file.head):
        return None
    batches = line_batches(file, _without_checkpoint)
    paths = field_paths(batches)
    form = _find_form(batches, paths.keys())

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        others = [column for column in columns if column not in events.SCHEMA]
        for batch in batches():
            batch = batch.head(most)
            values = pick(batch, [*((key,) for key in _KEYS), *(paths[column] for column in others)])
            frame = _events(batch, dict(zip(_KEYS, values, strict=False)), form)
            frame = frame.with_columns(map(as_series, others, values[len(_KEYS) :]))
            yield Chunk(frame.select(columns), [batch.origin], batch.complete)

    columns = [*events.SCHEMA, *(name for name in paths if name not in events.SCHEMA)]
    return Source(
        file.name, columns, read, True, events.ROLES | {"sample_weight": "sample weight"}, [events.COST_NOTICE]
    )


def _find_form(batches: Batches, keys: Set[str]) -> Form:
    """DSJSON lists its actions in `a`, beside its other keys. In the plain form, `a` can only be a feature."""
    is_dsjson = "a" in keys and "_multi" not in keys and bool(keys & {"c", "p", "_labelIndex", "_label_cost"})
    if is_dsjson:
        return Form(is_plain=False, names_actions=True)
    (actions,) = pick(next(batches()).head(1000), [("_label_Action",)])
    return Form(is_plain=True, names_actions=len({str(action) for action in actions if action is not None}) > 1)


def _without_checkpoint(line: bytes) -> bytes:
    """vw skips a line that is no object. One that has a label is a damaged event, and is left to be refused."""
    is_checkpoint = not line.startswith(b"{") and not _LABEL.search(line.decode())
    return b'{"_checkpoint": true}' if is_checkpoint else line


def _label(record: dict[str, Any]) -> dict[str, Any]:
    """A record's label under DSJSON's keys, whether it is spread over keys, or is one object or text."""
    label = record.get("_label")
    if isinstance(label, dict):
        record = record | {f"_label_{key}": value for key, value in label.items()}
    elif isinstance(label, str):
        record = record | dict(zip(_TEXT_LABEL, label.split(":", 2), strict=False))
    return {_SPELLINGS[key.lower()]: value for key, value in record.items() if key.lower() in _SPELLINGS}


def _whole_event(record: dict[str, Any], place: str, form: Form) -> dict[str, Any]:
    """The fields of an event in any form. Where it has `_multi`, its action is known by its place there."""
    fields = _label(record)
    actions = record.get("_multi")
    if not isinstance(actions, list):
        return fields | {"a": None} if form.is_plain else fields

    if "_label_cost" not in fields:
        labels = [_label(action) if isinstance(action, dict) else {} for action in actions]
        labelled = [label | {"_labelIndex": index} for index, label in enumerate(labels) if "_label_cost" in label]
        if len(labelled) > 1:
            raise InputError(f"{place}: {len(labelled)} of its actions have a label; a logged event has one.")
        if labelled:
            fields |= labelled[0]
    if fields.get("_labelIndex") is not None and not form.names_actions:
        fields["_label_Action"] = None
    return fields | {"a": list(range(1, len(actions) + 1))}


def _fill_in_other_forms(batch: Batch, fields: dict[str, list[Any]], form: Form) -> None:
    """Decoding an event whole is slow, so DSJSON's usual events are spared it."""
    usual = zip(fields["_label_cost"], fields["_label_probability"], fields["a"], strict=True)
    for index, values in enumerate(usual):
        if form.is_plain or None in values:
            place = batch.origin.place(index)
            for key, value in _whole_event(decode_whole(batch, index), place, form).items():
                fields[key][index] = value


def _events(batch: Batch, fields: dict[str, list[Any]], form: Form) -> pl.DataFrame:
    for key, (kind, remedy) in _OTHER_PROBLEMS.items():
        if fields[key].count(None) < len(fields[key]):
            raise InputError(f"{batch.origin.name} is a Vowpal Wabbit {kind} log, which cannot be read; {remedy}.")

    _fill_in_other_forms(batch, fields, form)

    # The chosen action comes first in `a`, and its probability first in `p`. They stand in for a missing label.
    stored = pl.DataFrame([as_series(key, fields[key]) for key in _NUMBERS])
    for key, label in ("a", "_label_Action"), ("p", "_label_probability"):
        firsts = stored[label]
        if firsts.has_nulls():
            lists = fields[key] if key in fields else pick(batch, [(key,)])[0]
            firsts = as_series(key, [value[0] if isinstance(value, list) and value else None for value in lists])
        stored = stored.with_columns(firsts.alias(f"{key}[0]"))
    raw = Chunk(stored, [batch.origin])
    numbers = pl.DataFrame([_numbers(raw, key) for key in raw.frame.columns])
    raw.refuse("pdrop", ~numbers["pdrop"].fill_null(0).is_between(0, 1), "not a probability", "Correct it.")

    lengths = [len(value) if isinstance(value, list) and value else None for value in fields["a"]]
    offered = pl.Series(lengths, dtype=pl.Int64)
    outside = (numbers["_labelIndex"] >= offered).fill_null(False) & form.is_plain
    raw.refuse("_labelIndex", outside, "the event has no such action", "It is a place in _multi, from 0.")

    index_plus_one = pl.col("_labelIndex") + 1
    action = pl.coalesce("_label_Action", index_plus_one if form.is_plain else pl.coalesce("a[0]", index_plus_one))
    unlabelled = pl.col("_label_cost").is_null() & pl.col("_label_probability").is_null()
    left_out = (
        pl.when(_is_true(fields["_checkpoint"])).then(pl.lit("it is a checkpoint, or other text that is no event"))
        .when(unlabelled & offered.is_null() & (not form.is_plain)).then(pl.lit("it is not a decision"))
        .when(_is_true(fields["_skipLearn"])).then(pl.lit("it is skipped by _skipLearn"))
        .when(pl.col("pdrop") == 1).then(pl.lit("its pdrop is 1"))
        .when(unlabelled).then(pl.lit(events.UNLABELLED))
    )  # fmt: skip
    columns = {
        "reward": 0 - pl.col("_label_cost"),
        "probability": pl.coalesce("_label_probability", "p[0]"),
        "action": action,
        "action index": pl.coalesce("_labelIndex", action - 1),
        "actions offered": pl.lit(offered),
        "actions described": pl.lit(offered),
        "sample weight": 1 / (1 - pl.col("pdrop").fill_null(0)),
        "left out": left_out,
    }
    return numbers.select(
        columns.get(name, pl.lit(None)).cast(kind, strict=False).alias(name) for name, kind in events.SCHEMA.items()
    )


def _is_true(values: list[Any]) -> pl.Series:
    return pl.Series([value is True for value in values], dtype=pl.Boolean)


def _numbers(raw: Chunk, key: str) -> pl.Series:
    """Null where the field is absent."""
    values = raw.frame[key]
    numbers = (
        pl.Series(np.full(len(values), np.nan)) if values.dtype.is_nested() else values.cast(pl.Float64, strict=False)
    )
    raw.refuse(key, values.is_not_null() & ~numbers.is_finite().fill_null(False), "not a number", "Correct it.")
    return numbers
