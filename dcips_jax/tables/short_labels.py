"""Short, distinct labels for the values of a column, for a figure or a table of a paper."""

import itertools
import string
from collections.abc import Sequence

from dcips_jax.tables.markup import cell

_LONGEST_IN_KEY = 240  # Characters.


class Namer:
    """Gives each value of a factor a label. Long ones become letters, which `notes` spells out."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        letters = (itertools.product(string.ascii_uppercase, repeat=length) for length in itertools.count(1))
        self._letters = map("".join, itertools.chain.from_iterable(letters))

    def labels(self, name: str, values: Sequence[object], longest: int) -> dict[object, str]:
        """The label of each of these distinct values. All are letters if any has more than `longest` characters."""
        texts = distinct_texts(values)
        if max(map(len, texts)) <= longest:
            return dict(zip(values, texts, strict=True))

        letters = [next(self._letters) for _ in values]
        meanings = [f"{letter} = {_shortened(text)}" for letter, text in zip(letters, texts, strict=True)]
        self.notes.append(f"{name}: {'; '.join(meanings)}")
        return dict(zip(values, letters, strict=True))


def distinct_texts(values: Sequence[object]) -> list[str]:
    """Numbers get three digits, or as many more as it takes to tell them apart."""
    for digits in range(3, 18):
        texts = [_text(value, digits) for value in values]
        if len(set(texts)) == len(texts):
            break
    return texts


def _text(value: object, digits: int) -> str:
    if value is None:
        return "default"  # The setting does not vary this factor.
    if isinstance(value, float):
        return f"{float(f'{value:.{digits}g}'):.15g}"
    return cell(value)


def _shortened(text: str) -> str:
    if len(text) <= _LONGEST_IN_KEY:
        return text
    return f"{text[:_LONGEST_IN_KEY]}... (the table has the rest)"
