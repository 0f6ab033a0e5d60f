"""What `tune` moves: an estimator's parameters, with their start and bounds."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dcips_jax import hardware
from dcips_jax.errors import InputError, check_choice, check_number
from dcips_jax.estimators import catalog
from dcips_jax.estimators.clipping import clip
from dcips_jax.estimators.soft import soft_clip
from dcips_jax.optimization.objective import LIMIT, LOG_LIMIT
from dcips_jax.studies.applying import call_own

REPORTED = ("bias", "bias_se", "mse", "mse_se", "relative_mse", "relative_mse_se")


class Space(NamedTuple):
    """An estimator whose parameters are a vector of order 1, as an optimiser likes them."""

    start: np.ndarray
    bounds: tuple[Any, Any]
    parameters: Callable[[Any], dict[str, Any]]  # From a point, or from points along the last axis.
    apply: Callable[..., Array]  # (rewards, weights, parameters, temperature)


def clip_space(start: Mapping[str, float] | None) -> Space:
    given = {"upper": 2.0, "lower": 2.0} | check_start(start or {})
    for name in given:
        check_number(
            f"The start of {check_choice('parameter of dcips:', name, ('upper', 'lower'))}", given[name], 1, LIMIT
        )

    def parameters(point: Any) -> dict[str, Any]:
        return dict(zip(given, hardware.namespace(point).exp(point), strict=True))

    def apply(rewards: Array, weights: Array, values: dict[str, Any], temperature: Any) -> Array:
        clipped = (
            clip(weights, **values) if temperature is None else soft_clip(weights, temperature=temperature, **values)
        )
        return (rewards * clipped).sum() / len(rewards)

    return Space(np.log(list(given.values())), (0.0, LOG_LIMIT), parameters, apply)


def own_space(estimator: Any, start: Any, bounds: Any) -> Space:
    if not callable(estimator):
        raise InputError(
            f"estimator is {estimator!r}; give a function of (rewards, weights, ...), or leave it out for dcIPS."
        )
    given, (required, known) = check_start(start or {}), catalog.parameters_of(estimator)
    if not given or set(required) - set(given):
        example = dict.fromkeys(required or (known or ["alpha"])[:1], 0.5)
        raise InputError(f"Give a first value for each parameter to tune, such as start={example}.")
    for name in given:
        check_choice("parameter:", name, given if known is None else known)
        if name in (*REPORTED, "status", "step", "loss"):
            raise InputError(f"The table already has a column called {name}; rename that parameter.")
    limits = dict.fromkeys(given, (-math.inf, math.inf))
    for name, ends in (bounds or {}).items():
        if np.shape(ends) != (2,) or not ends[0] <= given[check_choice("parameter in bounds:", name, given)] <= ends[1]:
            raise InputError(f"The bounds of {name} are {ends!r}; give (low, high), with its start between them.")
        limits[name] = ends
    units = np.array([abs(value) or 1.0 for value in given.values()])

    def parameters(point: Any) -> dict[str, Any]:
        return {name: value * unit for name, value, unit in zip(given, point, units, strict=True)}

    def apply(rewards: Array, weights: Array, values: dict[str, Any], temperature: Any) -> Array:
        return call_own(estimator, rewards, weights, values).value

    low, high = np.array(list(limits.values()), float).T / units
    return Space(np.array(list(given.values())) / units, (low, high), parameters, apply)


def check_start(start: Any) -> dict[str, float]:
    if not isinstance(start, Mapping):
        raise InputError(f'start is {start!r}; give a dict of first values, such as {{"alpha": 0.5}}.')
    return {str(name): check_number(f"The start of {name}", value, -1e30, 1e30) for name, value in start.items()}
