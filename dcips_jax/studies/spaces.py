"""What `tune` moves: an estimator's parameters, with their start and bounds."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend import numerics
from dcips_jax.errors import InputError, check_choice, check_number
from dcips_jax.estimators.clipping import clip
from dcips_jax.estimators.functions import Function, parameters_of
from dcips_jax.estimators.soft import soft_clip
from dcips_jax.optimization.objective import LIMIT
from dcips_jax.studies.applying import call_own

Vector = TypeVar("Vector", Array, np.ndarray)
Value = TypeVar("Value")

#: From one log's rewards and weights, the parameters by name, and a temperature, to an estimate. A temperature of
#: None asks for the hard estimator.
Tunable = Callable[[Array, Array, Mapping[str, ArrayLike], Array | None], Array]

#: The columns that judge a tuning in each setting.
REPORTED = ("bias", "bias_se", "mse", "mse_se", "relative_mse", "relative_mse_se")

_TAKEN_NAMES = (*REPORTED, "status", "step", "loss")  # By the table and the trace, beside the parameters' columns.
_CLIP_START = {"upper": 2.0, "lower": 2.0}
_LARGEST_START = 1e30


@dataclasses.dataclass(frozen=True)
class Space:
    """An estimator's parameters. Their values are arrays in the order of `names`.

    An optimiser does not move the values, but a point whose coordinates are of order 1: the values' logarithms, or
    the values as multiples of their start.
    """

    names: tuple[str, ...]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    logarithmic: bool
    apply: Tunable

    @property
    def scales(self) -> np.ndarray:
        return np.where(self.start != 0, np.abs(self.start), 1)

    def point(self, values: np.ndarray) -> np.ndarray:
        if self.logarithmic:
            return np.log(values)
        return values / self.scales

    def values(self, point: Vector) -> Vector:
        if self.logarithmic:
            return numerics.namespace(point).exp(point)
        return point * self.scales

    def named(self, values: Iterable[Value]) -> dict[str, Value]:
        """Give the parameters' names to the entries along the first axis of `values`."""
        return dict(zip(self.names, values, strict=True))


def clip_space(start: object) -> Space:
    """U and L of dcIPS, each from 1 to `LIMIT`."""
    first_values = _CLIP_START | check_start(start or {})
    for name, value in first_values.items():
        check_choice("parameter of dcips:", name, _CLIP_START)
        check_number(f"The start of {name}", value, 1, LIMIT)

    return Space(
        names=tuple(first_values),
        start=np.array(list(first_values.values())),
        low=np.ones(len(first_values)),
        high=np.full(len(first_values), LIMIT),
        logarithmic=True,
        apply=_apply_clip,
    )


def own_space(estimator: object, start: object, bounds: object) -> Space:
    """The parameters of a user's own estimator that `start` gives a value for."""
    if not callable(estimator):
        raise InputError(
            f"estimator is {estimator!r}; give a function of (rewards, weights, ...), or leave it out for dcIPS."
        )
    first_values = check_start(start or {})
    _check_parameters(estimator, first_values)
    low, high = _check_bounds(bounds or {}, first_values)

    def apply(rewards: Array, weights: Array, parameters: Mapping[str, ArrayLike], temperature: Array | None) -> Array:
        return jnp.asarray(call_own(estimator, rewards, weights, parameters).value)

    return Space(
        names=tuple(first_values),
        start=np.array(list(first_values.values())),
        low=low,
        high=high,
        logarithmic=False,
        apply=apply,
    )


def check_start(start: object) -> dict[str, float]:
    """Return each parameter's first value as a float, or refuse `start`."""
    if not isinstance(start, Mapping):
        raise InputError(f'start is {start!r}; give a dict of first values, such as {{"alpha": 0.5}}.')

    first_values = {}
    for name, value in start.items():
        first_values[str(name)] = check_number(f"The start of {name}", value, -_LARGEST_START, _LARGEST_START)
    return first_values


def _apply_clip(
    rewards: Array, weights: Array, parameters: Mapping[str, ArrayLike], temperature: Array | None
) -> Array:
    upper = parameters["upper"]
    lower = parameters["lower"]
    if temperature is None:
        return _mean_over_rounds(rewards * clip(weights, upper, lower))
    return _mean_over_rounds(rewards * soft_clip(weights, upper, lower, temperature))


def _mean_over_rounds(terms: Array) -> Array:
    """The positions of a list, which are a second axis, are summed."""
    return terms.sum() / len(terms)


def _check_parameters(estimator: Function, first_values: Mapping[str, float]) -> None:
    """Check that there is a value for all that the estimator needs, and for nothing that it does not take."""
    required, accepted = parameters_of(estimator)

    if not first_values or any(name not in first_values for name in required):
        example = dict.fromkeys(_names_for_example(required, accepted), 0.5)
        raise InputError(f"Give a first value for each parameter to tune, such as start={example}.")

    for name in first_values:
        if accepted is not None:  # Otherwise it takes any keyword.
            check_choice("parameter:", name, accepted)
        if name in _TAKEN_NAMES:
            raise InputError(f"The table already has a column called {name}; rename that parameter.")


def _names_for_example(required: list[str], accepted: list[str] | None) -> list[str]:
    if required:
        return required
    if accepted:
        return accepted[:1]
    return ["alpha"]


def _check_bounds(bounds: object, first_values: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each parameter, in the order of `first_values`."""
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds is {bounds!r}; give a dict of (low, high) by parameter, such as {{"alpha": (0, 1)}}.')

    limits = dict.fromkeys(first_values, (-math.inf, math.inf))
    for name, ends in bounds.items():
        check_choice("parameter in bounds:", name, first_values)
        if not _is_between(first_values[name], ends):
            raise InputError(f"The bounds of {name} are {ends!r}; give (low, high), with its start between them.")
        limits[name] = ends

    low, high = np.array(list(limits.values()), float).T
    return low, high


def _is_between(value: float, ends: tuple[float, float]) -> bool:
    """It is not, if `ends` is anything but a pair of numbers."""
    try:
        return np.shape(ends) == (2,) and bool(ends[0] <= value <= ends[1])
    except (TypeError, ValueError):
        return False
