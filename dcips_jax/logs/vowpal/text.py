"""Vowpal Wabbit's text format: one event a line, or one a paragraph with a line for each action."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.logs.vowpal import events
from dcips_jax.tables.source import Chunk, Origin, Source
from dcips_jax.tables.text import BLANK, TextFile

_BATCH = 2**16
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# A word of a label is action:cost:probability, or less of it for an action that was offered and not taken.
_WORD = re.compile(rf"(\d{{1,18}})(?::({_NUMBER})(?::({_NUMBER}))?)?")
_LABELLED_LINE = re.compile(rf"\s*(\d+(:{_NUMBER})?\s+)*\d+:{_NUMBER}:{_NUMBER}(\s[^|,;]*)?\|")
_OTHER_PROBLEMS = (
    (r"ccb (shared|action|slot)\b.*\|", "conditional contextual bandit (ccb)", events.LISTS_REMEDY),
    (r"slates (shared|action|slot)\b.*\|", "slates", events.LISTS_REMEDY),
    (r"ca\s+[^\s|]*:.*\|", "continuous-action (cats)", events.CONTINUOUS_REMEDY),
)


class Word(NamedTuple):
    action: int
    cost: float | None
    probability: float | None

    @property
    def was_taken(self) -> bool:
        return self.probability is not None and self.probability > 0


class Line(NamedTuple):
    number: int
    shared: bool
    words: list[Word]
    label: Word | None  # The word of the action that was taken.
    touches_bar: bool  # Its last word does.

    @property
    def starts_with_action(self) -> bool:
        """As it does in the evaluation form, where that is the target's."""
        return self.words[0].cost is None


class Event(NamedTuple):
    """A row of `events.SCHEMA`."""

    reward: float | None = None
    probability: float | None = None
    action: int | None = None
    place: int | None = None
    offered: int | None = None
    described: int | None = None
    sample_weight: float = 1.0
    target_action: int | None = None
    touches_bar: bool = False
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

    lines = [_parse(file.name, number, text, spaceless=False) if text else None for number, text in enumerate(head, 1)]
    # Where the writer put no space after labels, it put none after the lists of actions either.
    spaceless = any(line.touches_bar and line.label for line in lines if line)
    paragraphs = list(_paragraphs(iter(lines)))
    multi_line = any(line.shared for line in lines if line) or (
        max(map(len, paragraphs)) > 1
        and all(sum(line.label is not None for line in paragraph) <= 1 for paragraph in paragraphs)
    )
    labelled = [line for line in lines if line and line.label]
    with_target = bool(labelled) and not multi_line and all(line.starts_with_action for line in labelled)

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        lines = _lines(file, spaceless)
        found = (
            _multi_line_events(file.name, lines) if multi_line else _single_line_events(file.name, lines, with_target)
        )
        first = True
        while batch := list(itertools.islice(found, _BATCH)):
            numbers, rows = zip(*batch, strict=True)
            frame = pl.DataFrame(list(zip(*rows, strict=True)), events.SCHEMA, orient="col").select(columns)
            yield Chunk(frame, [Origin(file.name, "line", np.array(numbers))], first and len(batch) < _BATCH)
            first = False

    roles = (
        events.ROLES | {"touching": "label touches bar"} | ({"target_action": "target action"} if with_target else {})
    )
    return Source(file.name, list(events.SCHEMA), read, True, roles, [events.COST_NOTICE])


def _lines(file: TextFile, spaceless: bool) -> Iterator[Line | None]:
    """None stands for a blank line."""
    for chunk in file.chunks():
        for number, raw in enumerate(chunk.lines(), chunk.first_line):
            labels, bar, _ = raw.partition(b"|")
            text = (labels + bar).decode().strip(BLANK)
            yield _parse(file.name, number, text, spaceless) if text else None


def _parse(name: str, number: int, text: str, spaceless: bool) -> Line:
    def refuse(problem: str) -> InputError:
        return InputError(f"{name}, line {number}: {problem}. A line is: action:cost:probability | features.")

    before, bar, _ = text.partition("|")
    if not bar:
        raise refuse("there is no |, so it may be cut off")
    texts = before.split()
    touches_bar = bool(texts) and not before[-1].isspace()
    if texts and (texts[-1].startswith("'") or (touches_bar and not _ends_in_label(texts, spaceless))):
        texts.pop()  # A tag.
        touches_bar = False
    if texts == ["shared"]:
        return Line(number, True, [], None, touches_bar)

    words = []
    for part in texts:
        word = _word(part)
        if word is None:
            raise refuse(f"{part[:40]!r} is not a label")
        words.append(word)
    taken = [word for word in words if word.was_taken]
    if len(taken) > 1:
        raise refuse("there are two labels, and a logged event has one")
    # A probability that is not above 0 is refused later, with the log's other numbers.
    labels = taken or [word for word in words if word.probability is not None]
    return Line(number, False, words, labels[0] if labels else None, touches_bar)


def _word(text: str) -> Word | None:
    match = _WORD.fullmatch(text)
    if match is None:
        return None
    action, cost, probability = match.groups()
    return Word(int(action), float(cost) if cost else None, float(probability) if probability else None)


def _ends_in_label(texts: list[str], spaceless: bool) -> bool:
    """Whether the word that touches the bar, which to vw is always a tag, was plainly meant as part of the label."""
    if texts == ["shared"]:
        return True
    *earlier, last = map(_word, texts)
    if last is None:
        return False
    if last.probability is None:
        return spaceless and bool(earlier)
    return last.probability <= 1 and not any(word and word.was_taken for word in earlier)


def _paragraphs(lines: Iterator[Line | None]) -> Iterator[list[Line]]:
    groups: Any = itertools.groupby(lines, bool)
    return (list(group) for filled, group in groups if filled)


def _single_line_events(name: str, lines: Iterator[Line | None], with_target: bool) -> Iterator[tuple[int, Event]]:
    for line in filter(None, lines):
        if line.shared or (with_target and line.label and not line.starts_with_action):
            raise InputError(f"{name}, line {line.number}: it is not in the form of the lines above; split the file.")
        if line.label is None:
            yield line.number, _unlabelled([line])
            continue
        actions = [word.action for word in line.words]
        target = actions.pop(0) if with_target else None
        offered = len(set(actions)) if len(actions) > 1 else None
        event = _labelled(line.label, line.label.action, line.label.action - 1)
        yield line.number, event._replace(offered=offered, target_action=target, touches_bar=line.touches_bar)


def _multi_line_events(name: str, lines: Iterator[Line | None]) -> Iterator[tuple[int, Event]]:
    """An action is known by its line's place in the paragraph; the number in its label means nothing."""
    for paragraph in _paragraphs(lines):
        actions = paragraph[1:] if paragraph[0].shared else paragraph
        labelled = [(index, line, line.label) for index, line in enumerate(actions) if line.label]
        if not actions:
            raise InputError(f"{name}, line {paragraph[0].number}: no action follows this shared line; is it cut off?")
        if strays := [line for line in actions if line.shared] or [line for _, line, _ in labelled[1:]]:
            raise InputError(
                f"{name}, line {strays[0].number}: a second event starts; put a blank line between events."
            )
        if not labelled:
            yield paragraph[0].number, _unlabelled(actions)
            continue
        index, line, label = labelled[0]
        touches_bar = any(line.touches_bar for line in paragraph)
        event = _labelled(label, index, index)
        yield line.number, event._replace(offered=len(actions), described=len(actions), touches_bar=touches_bar)


def _labelled(label: Word, action: int, place: int) -> Event:
    assert label.cost is not None
    return Event(0 - label.cost, label.probability, action, place)


def _unlabelled(lines: list[Line]) -> Event:
    has_cost = any(word.cost is not None for line in lines for word in line.words)
    return Event(left_out=events.NO_PROBABILITY if has_cost else events.UNLABELLED)
