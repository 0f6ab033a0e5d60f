"""What the package says to its user: `InputError`, `Notice`, and the checks that several parts share.

A message that names an option marks it with `option`, so that it can be worded for whoever reads it.

>>> notice = Notice("users-repeat", f"Give {option('cluster_column', 'user')}.")
>>> for audience in Audience:
...     print(notice.worded(audience))
Give --cluster-column user.
Give columns={"cluster": "user"}.
Give the study key cluster_column = "user".
"""

import contextlib
import dataclasses
import difflib
import enum
import json
import logging
import numbers
import typing
from collections.abc import Iterable, Iterator

# Unicode keeps these three for a program's own use, so no text holds them.
_OPTION_START = "\ufdd0"
_OPTION_VALUE = "\ufdd1"
_OPTION_END = "\ufdd2"


class Audience(enum.Enum):
    """Where the reader gives options."""

    COMMAND = enum.auto()
    PYTHON = enum.auto()
    STUDY = enum.auto()


class Severity(enum.IntEnum):
    INFO = logging.INFO  # It asks for nothing.
    WARNING = logging.WARNING  # The result may not be what the user thinks.


class InputError(ValueError):
    """Input that cannot be used. It is a `ValueError` whose message names the cause and the remedy.

    Example:
        >>> import dcips_jax as dc
        >>> try:
        ...     dc.sweep(upper=0.5)
        ... except dc.InputError as error:
        ...     print(error)
        upper is 0.5; it must be at least 1, or inf for no clipping.
    """

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(word_options(x, Audience.COMMAND) if isinstance(x, str) else x for x in arguments))
        self.text = str(arguments[0]) if arguments else ""  # With its options marked.

    def worded(self, audience: Audience) -> str:
        """The message for this audience. `str` gives the one for the command."""
        return word_options(self.text, audience)


@dataclasses.dataclass(frozen=True)
class Notice:
    """A message that does not stop the work."""

    code: str  # Its kind, such as "poor-overlap". Code that treats a kind apart looks at this, and never at the text.
    text: str  # With its options marked.
    severity: Severity = Severity.WARNING

    def __str__(self) -> str:
        return self.worded(Audience.COMMAND)

    def worded(self, audience: Audience) -> str:
        return word_options(self.text, audience)

    def about(self, subject: str) -> "Notice":
        """This notice, led by what it is about."""
        return dataclasses.replace(self, text=f"{subject}: {self.text}")

    def announce(self, audience: Audience = Audience.COMMAND) -> None:
        """Say it now, through the logger `dcips_jax`. The command prints that on stderr."""
        message = self.worded(audience)
        if self.severity is Severity.WARNING:
            message = f"Warning: {message}"
        logging.getLogger("dcips_jax").log(self.severity, message, extra={"code": self.code})


@contextlib.contextmanager
def without_notices(code: str) -> Iterator[None]:
    """Hold back one kind of notice, for a caller that says the same in its own way."""

    def is_other(record: logging.LogRecord) -> bool:
        return getattr(record, "code", None) != code

    logger = logging.getLogger("dcips_jax")
    logger.addFilter(is_other)
    try:
        yield
    finally:
        logger.removeFilter(is_other)


def warn(code: str, text: str) -> None:
    Notice(code, text).announce()


def inform(code: str, text: str) -> None:
    Notice(code, text, Severity.INFO).announce()


def no_effect(what: str, reason: str) -> Notice:
    """The notice for something that the user gave in vain."""
    return Notice("no-effect", f"{what} has no effect: {reason}.")


def option(name: str, value: object = "") -> str:
    """Mark an option of `evaluate` within a message. `name` is its flag, with underscores and no dashes."""
    return f"{_OPTION_START}{name}{_OPTION_VALUE}{value}{_OPTION_END}"


def word_options(text: str, audience: Audience) -> str:
    """The text, with each marked option spelt as this audience gives it."""
    worded, *marked = text.split(_OPTION_START)
    for piece in marked:
        mark, _, rest = piece.partition(_OPTION_END)
        name, _, value = mark.partition(_OPTION_VALUE)
        worded += _spell(name, value, audience) + rest
    return worded


def _spell(name: str, value: str, audience: Audience) -> str:
    if audience is Audience.COMMAND:
        flag = "--" + name.replace("_", "-")
        return f"{flag} {value}" if value else flag

    quoted = json.dumps(value, ensure_ascii=False)
    if audience is Audience.STUDY:
        return f"the study key {name} = {quoted}" if value else f"the study key {name}"

    if name.endswith("_column"):
        role = json.dumps(name.removesuffix("_column"))
        return f"columns={{{role}: {quoted if value else '...'}}}"
    return f"{name}={quoted}" if value else f"`{name}`"


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number in [low, high]."""
    number = _within(value, low, high)
    if number is None or number != int(number):
        raise InputError(f"{name} is {value!r}; give a whole number from {low:,} to {high:,}.")
    return int(number)


def check_number(name: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float, or refuse it unless it is in [low, high]."""
    number = _within(value, low, high)
    if number is None:
        raise InputError(f"{name} is {value!r}; give a number from {low:g} to {high:g}.")
    return float(number)


def check_choice(what: str, value: object, choices: Iterable[str]) -> str:
    """Return `value`, or refuse it and suggest the nearest choice."""
    known = [str(choice) for choice in choices]
    if value in known:
        return str(value)
    near = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(known)}.")


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for a feature whose optional dependencies are not installed."""
    return InputError(f'{purpose} needs the "{extra}" extra. In the project\'s folder, run: pip install ".[{extra}]"')


def _within(value: object, low: float, high: float) -> float | None:
    """The value itself if it is a number in [low, high], so that a large integer keeps its digits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    number = typing.cast(float, value)
    return number if low <= number <= high else None
