"""The functions of `dc.estimators`. Each is made from its entry in the catalogue."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend.numerics import is_known
from dcips_jax.errors import InputError, check_number
from dcips_jax.estimators import catalog, estimating, stale_weights, whole_log
from dcips_jax.estimators.arrays import as_log
from dcips_jax.estimators.definition import Definition, Given
from dcips_jax.estimators.functions import takes_log
from dcips_jax.estimators.parameters import Form, Parameter
from dcips_jax.estimators.whole_log import Log
from dcips_jax.grids import check_constants, parse_grid
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import DenseBlocks

_ARRAY_ARGUMENTS = {
    "rewards": "One log's rewards, shaped (rounds,), or (rounds, positions) for lists. For many logs, use `jax.vmap`.",
    "weights": "Its importance weights, of the same shape.",
}
_LOG_ARGUMENTS = {"log": "A `Log`, such as an environment's `sample_log` gives."}


def checked_value(parameter: Parameter, value: Any) -> object:  # noqa: ANN401 - The type depends on the parameter.
    """A parameter's value, or a refusal. A traced one cannot be checked, and is trusted."""
    meaning = parameter.value
    if meaning.form is Form.CAPS:
        return tuple(parse_grid(parameter.keyword, value).tolist())
    if meaning.form is Form.NAME:
        return value

    if np.ndim(value) != 0:
        raise InputError(f"{parameter.keyword} has shape {np.shape(value)}; give one number, or jax.vmap over a grid.")
    if not is_known(value):
        return value

    number = np.asarray(value).item()
    if parameter.is_clip and not isinstance(number, str):
        check_constants(parameter.keyword, number)
    return check_number(parameter.keyword, number, meaning.low, meaning.high)


def checked_values(estimator: Definition, given: Given) -> dict[str, object]:
    """The parameters that were given, checked. None stands for the default."""
    for keyword in given:
        if keyword not in estimator.keywords:
            raise InputError(f"{estimator.name} has no parameter {keyword}; it takes {estimator.keywords}.")

    values = {}
    for parameter in estimator.parameters:
        if given.get(parameter.keyword) is not None:
            values[parameter.keyword] = checked_value(parameter, given[parameter.keyword])
    return values


def take_log(arguments: dict[str, Any], name: str, reads_log: bool) -> Log:
    """Remove the log, or the rewards and the weights, from the arguments of the function of this name, and check it."""
    if not reads_log:
        return Log(*as_log(arguments.pop("rewards"), arguments.pop("weights"), ranks=(1, 2)))

    log = whole_log.checked(arguments.pop("log"), f"The log given to {name}")
    stale_weights.check(log, name)
    return log


def _function_of(estimator: Definition) -> Callable[..., Array]:
    reads_log = estimator.needs_model or estimator.needs_whole_log
    log_arguments = _LOG_ARGUMENTS if reads_log else _ARRAY_ARGUMENTS
    signature = _signature(estimator, log_arguments)

    def function(*arguments: object, **named: object) -> Array:
        try:
            given = signature.bind(*arguments, **named).arguments
        except TypeError as error:
            raise TypeError(f"{estimator.name}{signature}: {error}") from None

        log = take_log(given, estimator.name, reads_log)
        values = checked_values(estimator, given)
        static = {keyword: value for keyword, value in values.items() if isinstance(value, str | tuple)}
        numbers = {keyword: value for keyword, value in values.items() if keyword not in static}
        return _value(log, numbers, name=estimator.name, static=tuple(static.items()))

    function.__name__ = function.__qualname__ = estimator.name
    function.__module__ = "dcips_jax.estimators"
    function.__doc__ = _docstring(estimator, log_arguments)
    function.__signature__ = signature  # type: ignore[attr-defined]
    return takes_log(function) if reads_log else function


@functools.partial(jax.jit, static_argnames=("name", "static"))
def _value(log: Log, numbers: dict[str, Array], name: str, static: tuple[tuple[str, object], ...]) -> Array:
    estimator = catalog.ESTIMATORS[name]
    given: dict[str, object] = {**numbers, **dict(static)}
    if estimator.is_function_of(given):
        return jnp.asarray(estimator.call_function(log, given).value)
    return estimating.value(DenseBlocks(columns=float_columns(log, estimator.needs_model)), name, given)


def float_columns(log: Log, with_model: bool) -> Columns:
    """The log in one floating type, shaped (rounds, positions)."""
    columns = Columns(rewards=log.rewards, weights=log.weights)
    if with_model:
        predicted = whole_log.of_logged_actions(log, "predicted_rewards")
        columns = columns._replace(predicted=predicted, predicted_target=whole_log.predicted_for_target(log))

    dtype = jnp.result_type(*jax.tree.leaves(columns), jnp.float32)
    return jax.tree.map(lambda column: column.astype(dtype).reshape(len(column), -1), columns)


def _signature(estimator: Definition, log_arguments: dict[str, str]) -> inspect.Signature:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    required = [] if estimator.is_made_of_means else estimator.required_by_function

    listed = [inspect.Parameter(name, kind) for name in log_arguments]
    for parameter in estimator.parameters:
        default = inspect.Parameter.empty if parameter.keyword in required else parameter.value.default
        listed.append(inspect.Parameter(parameter.keyword, kind, default=default))
    return inspect.Signature(listed)


def _docstring(estimator: Definition, log_arguments: dict[str, str]) -> str:
    arguments = log_arguments | {parameter.keyword: parameter.value.help for parameter in estimator.parameters}
    lines = [estimator.about, "", "Args:"]
    lines += [f"    {name}: {meaning}" for name, meaning in arguments.items()]
    lines += ["", "Returns:", "    The estimate, a scalar."]
    return "\n".join(lines)


FUNCTIONS = {name: _function_of(estimator) for name, estimator in catalog.ESTIMATORS.items()}
