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
        """The label of each of these distinct values. One of more than `longest` characters is a letter."""
        labels = dict(zip(values, distinct_texts(values), strict=True))
        lettered = [value for value, text in labels.items() if len(text) > longest]
        if not lettered:
            return labels
        if all(text.startswith("[") for text in labels.values()):
            lettered = list(labels)  # Vectors are easier to compare in one place.

        meanings = []
        for value in lettered:
            letter = next(letter for letter in self._letters if letter not in labels.values())
            meanings.append(f"{letter} = {_shortened(labels[value])}")
            labels[value] = letter
        self.notes.append(f"{name}: {'; '.join(meanings)}")
        return labels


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
