"""A target policy given as the file that `vw -p` writes: for each event, an action or probabilities."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from dcips_jax.errors import InputError
from dcips_jax.tables.text import BLANK, TextFile

_SUM_TOLERANCE = 2e-3
_NUMBER = r"[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?"
_TAG = r"(?:\s+\S.*)?"
_FORMS = {
    "pairs": re.compile(rf"(\d{{1,9}}:{_NUMBER}(?:, ?\d{{1,9}}:{_NUMBER})*),?{_TAG}"),
    "probabilities": re.compile(rf"((?:[01]\.\d+ )+[01]\.\d+){_TAG}"),
    "action": re.compile(rf"(\d{{1,9}})(?:\.0+)?{_TAG}"),
}


def is_predictions(file: TextFile) -> bool:
    first = next(filter(None, (line.strip(BLANK) for line in file.head)), "")
    return any(form.fullmatch(first) for form in _FORMS.values())


class Predictions:
    """Read in step with the log."""

    def __init__(self, file: TextFile) -> None:
        self.name, self.taken = file.name, 0
        head = [line.strip(BLANK) for line in file.head]
        filled = list(filter(None, head))
        self.form = next(name for name, form in _FORMS.items() if form.fullmatch(filled[0]))
        first = [self._parse(number, text) for number, text in enumerate(head, 1) if text]

        self.ranked = self.form == "pairs" and self._are_costs(file)
        # vw numbers a bare action from 0 and follows it with a blank line, but its legacy modes do neither.
        self.spaced = len(head) >= 2 * len(filled) - 1 and head[1:2] == [""]
        self.has_zero = any(0 in prediction for prediction in first)
        self.first_action = int(self.form == "action" and not self.spaced and not self.has_zero)
        self.largest = self.largest_logged = 0
        self._lines = ((number, self._checked(number, prediction)) for number, prediction in self._read(file))

    def chances(self, indices: np.ndarray, described: np.ndarray) -> np.ndarray:
        """The next events' chances of the actions at these places. An unlabelled event has a NaN place.

        `described` is how many actions each event describes, or NaN where vw may predict any.
        """
        found = list(itertools.islice(self._lines, len(indices)))
        self.taken += len(found)
        if len(found) < len(indices):
            raise self._wrong_length(f"has only {self.taken:,} predictions, fewer than the log has events")
        self.largest_logged = max(self.largest_logged, int(np.nanmax(indices, initial=0)))
        chances = np.zeros(len(indices))
        for row, ((number, prediction), index, count) in enumerate(
            zip(found, indices.tolist(), described.tolist(), strict=True)
        ):
            places = min(prediction) - self.first_action, max(prediction) - self.first_action
            if places[0] < 0 or places[1] >= count:
                raise InputError(
                    f"{self.name}, line {number}: an action that its event does not offer. Give the predictions that "
                    "vw made on this very log."
                )
            self.largest, chances[row] = max(self.largest, places[1]), prediction.get(index + self.first_action, 0)
        return chances

    def finish(self) -> list[str]:
        if left := sum(1 for _ in self._lines):
            raise self._wrong_length(f"has {self.taken + left:,} predictions and the log {self.taken:,} events")
        if self.form == "action" and self.spaced and not self.has_zero and self.largest > self.largest_logged:
            raise InputError(
                f"{self.name} has blank lines, as when vw numbers actions from 0, but its "
                "actions look numbered from 1. "
                "If they are, remove the blank lines."
            )
        if self.form == "action":
            return [f"The actions in {self.name} are taken as numbered from {self.first_action}."]
        if self.ranked:
            return [f"{self.name} ranks actions by cost, so the target plays the first of each line."]
        return [f"The numbers in {self.name} are taken as the target's probabilities."]

    def _are_costs(self, file: TextFile) -> bool:
        """`--rank_all` writes costs, the lowest first. Otherwise vw writes probabilities, the highest first.

        The first line that can be only one of the two decides, and every other line is later held to it.
        """
        any_rises = False
        for _, prediction in self._read(file):
            values = list(prediction.values())
            if not _are_rising(values):
                return False
            if not _are_probabilities(values):
                return True
            any_rises = any_rises or values[0] < values[-1]
        if any_rises:
            raise InputError(
                f"{self.name} may hold costs or probabilities: each line rises, as the costs of --rank_all do, and "
                "sums to 1. If they are costs, run vw without --rank_all, or keep each line's first action: "
                "cut -d: -f1. If they are probabilities, put the highest first, as vw does."
            )
        return False  # Every action has the same share, which is how vw starts to explore.

    def _wrong_length(self, problem: str) -> InputError:
        return InputError(f"{self.name} {problem}. Give the predictions that vw made on this very log, in one pass.")

    def _read(self, file: TextFile) -> Iterator[tuple[int, dict[int, float]]]:
        for chunk in file.chunks():
            for number, raw in enumerate(chunk.lines(), chunk.first_line):
                if text := raw.decode().strip(BLANK):
                    yield number, self._parse(number, text)

    def _checked(self, number: int, prediction: dict[int, float]) -> dict[int, float]:
        values = list(prediction.values())
        if self.ranked and _are_rising(values):
            return {next(iter(prediction)): 1.0}
        if not self.ranked and _are_probabilities(values):
            return prediction
        form = "costs in rising order" if self.ranked else "probabilities that sum to 1"
        raise InputError(
            f"{self.name}, line {number}: the file is read as {form}, and this line is not. If it is cut off, copy "
            "it again."
        )

    def _parse(self, number: int, text: str) -> dict[int, float]:
        if (match := _FORMS[self.form].fullmatch(text)) is None:
            raise InputError(f"{self.name}, line {number}: {text[:40]!r} is not a prediction like the first line's.")
        if self.form == "action":
            return {int(match[1]): 1.0}
        if self.form == "probabilities":
            return dict(enumerate(map(float, match[1].split())))
        return {int(action): float(value) for action, value in (pair.split(":") for pair in match[1].split(","))}


def _are_rising(values: list[float]) -> bool:
    return values == sorted(values)


def _are_probabilities(values: list[float]) -> bool:
    return min(values) >= 0 and abs(sum(values) - 1) <= _SUM_TOLERANCE
