"""The package's one exception for bad input, and the checks that several parts share."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def check_integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number in [low, high]."""
    if not _is_number(value) or not low <= value <= high or value != int(value):
        raise InputError(f"{name} is {value!r}; give a whole number from {low:,} to {high:,}.")
    return int(value)


def check_number(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float, or refuse it unless it is in [low, high]."""
    if not _is_number(value) or not low <= value <= high:
        raise InputError(f"{name} is {value!r}; give a number from {low:g} to {high:g}.")
    return float(value)


def check_choice(what: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value`, or refuse it and suggest the nearest choice."""
    known = list(choices)
    if value in known:
        return str(value)
    near = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for a feature whose optional dependencies are not installed."""
    return InputError(f'{purpose} needs the "{extra}" extra. In the project\'s folder, run: pip install ".[{extra}]"')


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
