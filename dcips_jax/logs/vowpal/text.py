"""Vowpal Wabbit's text format: one event a line, or one a paragraph with a line for each action."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.logs.vowpal import events
from dcips_jax.tables.source import Origin, Rows, Source
from dcips_jax.tables.text import BLANK, TextFile

_BATCH = 2**16
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LABEL = re.compile(rf"(\d{{1,18}}):({_NUMBER}):({_NUMBER})")
_LABELLED_LINE = re.compile(rf"\s*(\d+\s+)*\d+:{_NUMBER}:{_NUMBER}(\s[^|,;]*)?\|")
_ACTION = re.compile(r"\d{1,18}")
_OTHER_PROBLEMS = (
    (r"ccb (shared|action|slot)\b.*\|", "conditional contextual bandit (ccb)", events.LISTS_REMEDY),
    (r"slates (shared|action|slot)\b.*\|", "slates", events.LISTS_REMEDY),
    (r"ca\s+[^\s|]*:.*\|", "continuous-action (cats)", events.CONTINUOUS_REMEDY),
)


class Line(NamedTuple):
    number: int
    shared: bool
    listed: list[int]  # Actions that are named without a label, in order.
    label: tuple[int, float, float] | None  # Action, cost, probability.
    starts_with_label: bool


class Event(NamedTuple):
    """A row of `events.SCHEMA`."""

    reward: float | None = None
    probability: float | None = None
    action: int | None = None
    place: int | None = None
    offered: int | None = None
    sample_weight: float = 1.0
    target_action: int | None = None
    left_out: str | None = None


def recognise(file: TextFile) -> Source | None:
    head = [line.strip(BLANK) for line in file.head]
    for pattern, kind, remedy in _OTHER_PROBLEMS:
        if re.match(pattern, next(filter(None, head), "")):
            raise InputError(f"{file.name} is a Vowpal Wabbit {kind} log, which cannot be read; {remedy}.")
    if not any(map(_LABELLED_LINE.match, head)) and not re.match(
        r"shared\s+\||\|[ \w].*[^|]$", next(filter(None, head))
    ):
        return None

    lines = [_parse(file.name, number, text) if text else None for number, text in enumerate(head, 1)]
    paragraphs = list(_paragraphs(iter(lines)))
    multi_line = any(line.shared for line in lines if line) or (
        max(map(len, paragraphs)) > 1
        and all(sum(line.label is not None for line in paragraph) <= 1 for paragraph in paragraphs)
    )
    labelled = [line for line in lines if line and line.label]
    with_target = bool(labelled) and not multi_line and not any(line.starts_with_label for line in labelled)

    def read(columns: list[str]) -> Iterator[Rows]:
        found = _multi_line_events(file) if multi_line else _single_line_events(file, with_target)
        first = True
        while batch := list(itertools.islice(found, _BATCH)):
            numbers, rows = zip(*batch, strict=True)
            frame = pl.DataFrame(list(zip(*rows, strict=True)), events.SCHEMA, orient="col").select(columns)
            yield Rows(frame, [Origin(file.name, "line", np.array(numbers))], first and len(batch) < _BATCH)
            first = False

    roles = events.ROLES | ({"target_action": "target action"} if with_target else {})
    return Source(file.name, list(events.SCHEMA), read, True, roles, [events.COST_NOTE])


def _lines(file: TextFile) -> Iterator[Line | None]:
    """None stands for a blank line."""
    for chunk in file.chunks():
        for number, raw in enumerate(chunk.lines(), chunk.first_line):
            labels, bar, _ = raw.partition(b"|")
            text = (labels + bar).decode().strip(BLANK)
            yield _parse(file.name, number, text) if text else None


def _parse(name: str, number: int, text: str) -> Line:
    def refuse(problem: str) -> InputError:
        return InputError(f"{name}, line {number}: {problem}. A line is: action:cost:probability | features.")

    before, bar, _ = text.partition("|")
    if not bar:
        raise refuse("there is no |, so it may be cut off")
    words = before.split()
    # A tag touches the bar, or starts with a quote.
    touches = bool(words) and not before[-1].isspace() and words != ["shared"]
    if words and (words[-1].startswith("'") or (touches and (len(words) > 1 or not _LABEL.fullmatch(words[-1])))):
        words.pop()
    if words == ["shared"]:
        return Line(number, True, [], None, False)

    listed, label = [], None
    for word in words:
        if _ACTION.fullmatch(word):
            listed.append(int(word))
        elif (match := _LABEL.fullmatch(word)) is None:
            raise refuse(f"{word[:40]!r} is not a label")
        elif label is not None:
            raise refuse("there are two labels, and a logged event has one")
        else:
            label = int(match[1]), float(match[2]), float(match[3])
    return Line(number, False, listed, label, label is not None and ":" in words[0])


def _paragraphs(lines: Iterator[Line | None]) -> Iterator[list[Line]]:
    groups: Any = itertools.groupby(lines, bool)
    return (list(group) for filled, group in groups if filled)


def _single_line_events(file: TextFile, with_target: bool) -> Iterator[tuple[int, Event]]:
    for line in filter(None, _lines(file)):
        if line.shared or (with_target and line.starts_with_label):
            raise InputError(
                f"{file.name}, line {line.number}: it is not in the form of the lines above; split the file."
            )
        if line.label is None:
            yield line.number, Event(left_out=events.UNLABELLED)
            continue
        action, cost, probability = line.label
        target, others = (line.listed[0], line.listed[1:]) if with_target else (None, line.listed)
        offered = len({action, *others}) if others else None
        yield line.number, Event(0 - cost, probability, action, action - 1, offered, target_action=target)


def _multi_line_events(file: TextFile) -> Iterator[tuple[int, Event]]:
    """An action is known by its line's place in the paragraph; the number in its label means nothing."""
    for paragraph in _paragraphs(_lines(file)):
        actions = paragraph[1:] if paragraph[0].shared else paragraph
        labelled = [(index, line, line.label) for index, line in enumerate(actions) if line.label]
        if not actions:
            raise InputError(
                f"{file.name}, line {paragraph[0].number}: no action follows this shared line; is it cut off?"
            )
        if strays := [line for line in actions if line.shared] or [line for _, line, _ in labelled[1:]]:
            raise InputError(
                f"{file.name}, line {strays[0].number}: a second event starts; put a blank line between events."
            )
        if not labelled:
            yield paragraph[0].number, Event(left_out=events.UNLABELLED)
        for index, line, (_, cost, probability) in labelled:
            yield line.number, Event(0 - cost, probability, index, index, len(actions))
