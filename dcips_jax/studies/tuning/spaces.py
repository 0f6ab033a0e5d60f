"""What `tune` moves: an estimator's parameters, with their start and bounds."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.environments.simulator import Draw
from dcips_jax.errors import InputError, check_choice, check_number
from dcips_jax.estimators import pure
from dcips_jax.estimators.parameters import Form
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.optimization.objective import LIMIT

Vector = TypeVar("Vector", Array, np.ndarray)
Value = TypeVar("Value")
Start = Mapping[str, object] | None  # First values by parameter, not yet checked.

#: The columns that judge a tuning in each setting.
REPORTED = ("bias", "bias_se", "mse", "mse_se", "relative_mse", "relative_mse_se")

# By the table and the trace, beside the parameters' columns.
_TAKEN_NAMES = (*REPORTED, "status", "start_relative_mse", "start_relative_mse_se", "step", "loss")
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
    estimator: Estimator  # The hard one.
    soft: Estimator | None = None  # A smooth stand-in for it, which also takes a temperature.

    def apply(self, log: Draw, parameters: Mapping[str, Array], temperature: Array | None) -> Array:
        """One log's estimate. A temperature of None asks for the hard estimator."""
        if self.soft is None or temperature is None:
            return jnp.asarray(self.estimator.estimate(log, parameters).value)
        return jnp.asarray(self.soft.estimate(log, {**parameters, "temperature": temperature}).value)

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


def clip_space(start: Start, bounds: object = None) -> Space:
    """U and L of dcIPS, each from 1 to `LIMIT`."""
    first_values = _moved_within(bounds, _CLIP_START) | check_start(start or {})
    for name, value in first_values.items():
        check_choice("parameter of dcips:", name, _CLIP_START)
        check_number(f"The start of {name}", value, 1, LIMIT)

    low, high = _check_bounds(bounds or {}, first_values)
    return Space(
        names=tuple(first_values),
        start=np.array(list(first_values.values())),
        low=np.maximum(low, 1),
        high=np.minimum(high, LIMIT),
        logarithmic=True,
        estimator=Estimator.built_in("dcips"),
        soft=Estimator.built_in("soft_dcips"),
    )


def estimator_space(estimator: Estimator, start: Start, bounds: object) -> Space:
    """The parameters that `start` gives a value for. Without it, all the numbers that a built-in estimator takes."""
    first_values = check_start(start or {})
    if not first_values and not estimator.is_own:
        first_values = _moved_within(bounds, _usual_start(estimator))
    check_parameters(estimator, first_values)

    ranges = {keyword: (each.value.low, each.value.high) for keyword, each in estimator.parameters.items()}
    low, high = _check_bounds(bounds or {}, first_values)
    least, greatest = np.array([ranges.get(name, (-math.inf, math.inf)) for name in first_values]).T
    return Space(
        names=tuple(first_values),
        start=np.array(list(first_values.values())),
        low=np.maximum(low, least),
        high=np.minimum(high, greatest),
        logarithmic=False,
        estimator=estimator,
    )


def _usual_start(built_in: Estimator) -> dict[str, float]:
    """A first value for each number that has not been given."""
    first_values = {}
    for parameter in built_in.parameters.values():
        meaning = parameter.value
        if meaning.form not in (Form.CAPS, Form.NAME) and parameter.keyword not in built_in.constants:
            first_values[parameter.keyword] = meaning.default if meaning.start is None else meaning.start

    if not first_values:
        raise InputError(f"{built_in.name} has no constant to tune; use compare to measure it.")
    return check_start(first_values)


def _moved_within(bounds: object, usual: dict[str, float]) -> dict[str, float]:
    """A usual first value that its bounds exclude starts at their nearer end."""
    start = dict(usual)
    if not isinstance(bounds, Mapping):
        return start  # Bad bounds are refused by `_check_bounds`.
    for name, ends in bounds.items():
        if name in start and np.shape(ends) == (2,) and is_between(ends[0], ends):
            start[name] = float(np.clip(start[name], *ends))
    return start


def check_start(start: Mapping[str, object]) -> dict[str, float]:
    """Return each parameter's first value as a float, or refuse it."""
    first_values = {}
    for name, value in start.items():
        number = value.item() if isinstance(value, Array | np.ndarray) and value.ndim == 0 else value
        first_values[str(name)] = check_number(f"The start of {name}", number, -_LARGEST_START, _LARGEST_START)
    return first_values


def check_parameters(estimator: Estimator, first_values: Mapping[str, object]) -> None:
    """Check that there is a value for all that the estimator needs, and for nothing that it does not take."""
    required, accepted, _ = estimator.signature

    for name in first_values:
        if accepted is not None:  # Otherwise it takes any keyword.
            check_choice("parameter:", name, accepted)
        if name in estimator.parameters:
            pure.checked_value(estimator.parameters[name], first_values[name])
        if name in _TAKEN_NAMES:
            raise InputError(f"The table already has a column called {name}; rename that parameter.")

    if not first_values or any(name not in first_values for name in required):
        example = dict.fromkeys(_names_for_example(required, accepted), 0.5)
        raise InputError(f"Give a first value for each parameter to tune, such as start={example}.")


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
        if not is_between(first_values[name], ends):
            raise InputError(f"The bounds of {name} are {ends!r}; give (low, high), with its start between them.")
        limits[name] = ends

    low, high = np.array(list(limits.values()), float).T
    return low, high


def is_single_number(value: object) -> bool:
    return isinstance(value, numbers.Real) or (isinstance(value, Array | np.ndarray) and value.ndim == 0)


def is_between(value: float | np.ndarray, ends: tuple[float, float]) -> bool:
    """It is not, if `ends` is anything but a pair of numbers."""
    try:
        return np.shape(ends) == (2,) and bool(np.all((ends[0] <= value) & (value <= ends[1])))
    except (TypeError, ValueError):
        return False
