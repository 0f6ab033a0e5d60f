"""What `tune` moves: an estimator's parameters, with their start and bounds."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend import numerics
from dcips_jax.errors import InputError, check_choice, check_number
from dcips_jax.estimators import catalog
from dcips_jax.estimators.clipping import clip
from dcips_jax.estimators.soft import soft_clip
from dcips_jax.optimization.objective import LIMIT
from dcips_jax.studies.applying import call_own

Vector = TypeVar("Vector", Array, np.ndarray)

REPORTED = ("bias", "bias_se", "mse", "mse_se", "relative_mse", "relative_mse_se")


@dataclasses.dataclass(frozen=True)
class Space:
    """An estimator's parameters. Their values are arrays in the order of `names`.

    An optimiser moves a point of order 1: the values' logarithms, or the values in units of their start.
    """

    names: tuple[str, ...]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    logarithmic: bool
    apply: Callable[..., Array]  # (rewards, weights, parameters by name, temperature)

    @property
    def sizes(self) -> np.ndarray:
        return np.where(self.start != 0, np.abs(self.start), 1)

    def point(self, values: np.ndarray) -> np.ndarray:
        return np.log(values) if self.logarithmic else values / self.sizes

    def values(self, point: Vector) -> Vector:
        return numerics.namespace(point).exp(point) if self.logarithmic else point * self.sizes

    def named(self, values: Iterable[ArrayLike]) -> dict[str, Any]:
        """From values along the first axis."""
        return dict(zip(self.names, values, strict=True))


def clip_space(start: Mapping[str, float] | None) -> Space:
    given = {"upper": 2.0, "lower": 2.0} | check_start(start or {})
    for name in given:
        check_number(
            f"The start of {check_choice('parameter of dcips:', name, ('upper', 'lower'))}", given[name], 1, LIMIT
        )

    def apply(rewards: Array, weights: Array, parameters: dict[str, Any], temperature: Array | None) -> Array:
        if temperature is None:
            clipped = clip(weights, **parameters)
        else:
            clipped = soft_clip(weights, temperature=temperature, **parameters)
        return (rewards * clipped).sum() / len(rewards)

    return Space(
        names=tuple(given),
        start=np.array(list(given.values())),
        low=np.ones(2),
        high=np.full(2, LIMIT),
        logarithmic=True,
        apply=apply,
    )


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

    def apply(rewards: Array, weights: Array, parameters: dict[str, Any], temperature: Array | None) -> Array:
        return call_own(estimator, rewards, weights, parameters).value

    low, high = np.array(list(limits.values()), float).T
    return Space(
        names=tuple(given),
        start=np.array(list(given.values())),
        low=low,
        high=high,
        logarithmic=False,
        apply=apply,
    )


def check_start(start: Any) -> dict[str, float]:
    if not isinstance(start, Mapping):
        raise InputError(f'start is {start!r}; give a dict of first values, such as {{"alpha": 0.5}}.')
    return {str(name): check_number(f"The start of {name}", value, -1e30, 1e30) for name, value in start.items()}
