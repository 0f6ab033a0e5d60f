"""Estimators that are plain functions: `function(rewards, weights, **parameters)`, or `function(log, **parameters)`."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend.arrays import PyTree
from dcips_jax.errors import InputError, warn
from dcips_jax.estimators import stale_weights
from dcips_jax.estimators.missing_fields import call_with_stand_ins
from dcips_jax.estimators.whole_log import Log
from dcips_jax.inference.intervals import Estimate

P = ParamSpec("P")
T = TypeVar("T")

#: It returns an estimate, `(estimate, low, high)`, or a dict of "estimate" and whatever else it has.
Function = Callable[..., Array | float | Sequence[Array | float] | Mapping[str, Array | float]]

#: The keys of such a dict that are no details.
ESTIMATE_KEYS = ("estimate", "low", "high")

#: A parameter of this name that has no other value is given a fresh random key for each log.
KEY = "key"

NO_INTERVAL = float("nan")  # Test for it with `is`, which tells it from a NaN that an estimator returns.

_MARK = "_takes_log"  # An attribute, which `functools.wraps` and `jax.jit` copy to their wrappers.


def takes_log(estimator: Callable[P, T]) -> Callable[P, T]:
    """Mark an estimator that takes a whole `Log`, in place of rewards and weights.

    `simulate`, `sweep`, `tune` and `compare` then call it as `estimator(log, **parameters)`. A field that it does not
    read is never computed. Any use of a field that the environment lacks raises an `InputError` that names the field.

    Args:
        estimator: A JAX function of a log and of any named parameters.

    Returns:
        A function that computes the same.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> @dc.takes_log
        ... def oracle(log):
        ...     return (log.target_policy * log.expected_rewards).sum(1).mean()
        >>> round(float(dc.simulate(jax.random.key(0), dc.LinearBandit(), oracle, 100).mean()), 2)
        0.79
    """
    if not callable(estimator):
        raise InputError(f"takes_log was given {estimator!r}; put @dc.takes_log above a function of (log, ...).")

    @functools.wraps(estimator)
    def marked(*arguments: P.args, **parameters: P.kwargs) -> T:
        return estimator(*arguments, **parameters)

    mark_as_of_log(marked)
    return marked


def mark_as_of_log(function: object) -> None:
    setattr(function, _MARK, True)


def is_of_log(function: object) -> bool:
    """Whether the function has the mark of `takes_log`."""
    if getattr(function, _MARK, False):
        return True
    return isinstance(function, functools.partial) and is_of_log(function.func)


class Signature(NamedTuple):
    required: list[str]  # `KEY` is not among them, since a study can give it.
    known: list[str] | None  # None if it takes any keyword, or cannot be inspected.
    asks_for_key: bool = False


def parameters_of(function: Callable[..., object]) -> Signature:
    """The parameters that follow the log, or the rewards and the weights."""
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return Signature(required=[], known=None)

    log_arguments = 1 if is_of_log(function) else 2
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    named = [parameter for parameter in listed[log_arguments:] if parameter.kind not in variadic]
    without_default = [parameter.name for parameter in named if parameter.default is parameter.empty]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in listed)
    return Signature(
        required=[name for name in without_default if name != KEY],
        known=None if takes_any else [parameter.name for parameter in named],
        asks_for_key=KEY in without_default,
    )


def check_arguments(function: Callable[..., object]) -> None:
    """Refuse a function that is written for a log and lacks the mark. Warn of one that takes the weights first."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return

    names = [parameter.name for parameter in listed if parameter.kind is not parameter.VAR_POSITIONAL]
    takes_weights = "weights" in names or "w" in names
    name = getattr(function, "__name__", "Your estimator")
    if names[:2] in (["weights", "rewards"], ["w", "r"]):
        warn("swapped-arguments", f"{name} names its weights first, but is given (rewards, weights), in that order.")
    if names[:1] == ["log"] and not takes_weights and not is_of_log(function):
        raise InputError(f"{name} takes a log, and would be given (rewards, weights). Put @dc.takes_log above it.")


def result_of(function: Callable[..., PyTree], log: Log, /, **parameters: object) -> PyTree:
    """Call the function with the log, or with its rewards and weights, whichever it takes."""
    if not is_of_log(function):
        return function(log.rewards, log.weights, **parameters)
    stale_weights.note_given(log)
    return call_with_stand_ins(functools.partial(function, **parameters), log)


def call(function: Function, log: Log, /, **parameters: object) -> Estimate:
    """The function's result as an `Estimate`. If it gives no interval, both ends are `NO_INTERVAL`."""
    return as_estimate(result_of(function, log, **parameters), repr(function))


def as_estimate(result: PyTree, source: str) -> Estimate:
    """What an estimator returned, checked. `source` is what a message calls that estimator."""
    if isinstance(result, Mapping):
        result = _as_triple(result)
    numbers = result if isinstance(result, tuple | list) else (result, NO_INTERVAL, NO_INTERVAL)
    if len(numbers) != 3 or not all(map(_is_number, numbers)):
        raise InputError(f'{source} must return one number, a tuple (estimate, low, high), or a dict with "estimate".')
    value, low, high = numbers
    return Estimate(value=value, low=low, high=high)


def details_of(result: PyTree, source: str) -> dict[str, Array]:
    """The other entries of a dict that an estimator returned, as floats, in the order of their names."""
    if not isinstance(result, Mapping):
        return {}

    details = {}
    for name, value in result.items():
        if name in ESTIMATE_KEYS:
            continue
        if not isinstance(name, str) or not _is_number(value):
            raise InputError(f"{source} returns the detail {name!r}; each must be one number, with text as its name.")
        details[name] = jnp.asarray(value, float)
    return dict(sorted(details.items()))


def _as_triple(result: Mapping[str, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
    """One end alone is a one-sided bound."""
    if "low" not in result and "high" not in result:
        return result.get("estimate"), NO_INTERVAL, NO_INTERVAL
    return result.get("estimate"), result.get("low", -math.inf), result.get("high", math.inf)


def _is_number(value: object) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic | int | float) and jnp.ndim(value) == 0


def call_by_position(function: Function, log: Log, /, **parameters: object) -> Estimate:
    """A function of one position on any log. For lists it is the sum over their positions, which has no interval."""
    if log.weights.ndim == 1:
        return call(function, log, **parameters)

    def value_at_position(rewards: Array, weights: Array) -> Array | float:
        return call(function, Log(rewards, weights), **parameters).value

    values = jax.vmap(value_at_position, in_axes=1)(log.rewards, log.weights)
    return Estimate(value=jnp.sum(values), low=NO_INTERVAL, high=NO_INTERVAL)
