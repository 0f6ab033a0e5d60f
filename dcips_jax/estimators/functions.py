"""Estimators that are plain functions of whole arrays: `function(rewards, weights, **parameters)`."""

import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.errors import InputError
from dcips_jax.inference.intervals import Estimate

#: It returns an estimate, or `(estimate, low, high)`.
Function = Callable[..., Array | float | Sequence[Array | float]]

NO_INTERVAL = float("nan")  # Test for it with `is`, which tells it from a NaN that an estimator returns.


class Signature(NamedTuple):
    required: list[str]
    known: list[str] | None  # None if it takes any keyword, or cannot be inspected.


def parameters_of(function: Callable[..., object]) -> Signature:
    """The parameters that follow rewards and weights."""
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return Signature(required=[], known=None)

    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    named = [parameter for parameter in listed[2:] if parameter.kind not in variadic]
    required = [parameter.name for parameter in named if parameter.default is parameter.empty]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in listed):
        return Signature(required=required, known=None)
    return Signature(required=required, known=[parameter.name for parameter in named])


def call(function: Function, rewards: Array, weights: Array, /, **parameters: object) -> Estimate:
    """The function's result as an `Estimate`. If it gives no interval, both ends are `NO_INTERVAL`."""
    result = function(rewards, weights, **parameters)
    numbers = result if isinstance(result, tuple | list) else (result, NO_INTERVAL, NO_INTERVAL)
    if len(numbers) != 3 or any(number is None or jnp.ndim(number) for number in numbers):
        raise InputError(f"{function!r} must return one number, or a tuple (estimate, low, high).")
    value, low, high = numbers
    return Estimate(value=value, low=low, high=high)


def call_by_position(function: Function, rewards: Array, weights: Array, /, **parameters: object) -> Estimate:
    """A function of one position on a (rounds, positions) log: the sum over its positions. Lists get no interval."""
    if weights.shape[1] == 1:
        return call(function, rewards[:, 0], weights[:, 0], **parameters)

    def value_at_position(rewards: Array, weights: Array) -> Array | float:
        return call(function, rewards, weights, **parameters).value

    values = jax.vmap(value_at_position, in_axes=1)(rewards, weights)
    return Estimate(value=jnp.sum(values), low=NO_INTERVAL, high=NO_INTERVAL)
