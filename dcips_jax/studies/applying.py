"""Estimators, built-in or a user's own, on one simulated log."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.backend.identity import traced_afresh
from dcips_jax.environments import Environment
from dcips_jax.environments.base import Draw
from dcips_jax.environments.streams import Sampler, as_arguments
from dcips_jax.errors import InputError
from dcips_jax.estimators import catalog, functions
from dcips_jax.estimators.estimating import estimate
from dcips_jax.estimators.functions import Function
from dcips_jax.estimators.whole_log import Log, of_columns
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.student import Quantiles
from dcips_jax.studies.description import Missing

T = TypeVar("T")

#: A built-in estimator's name, or a user's own function.
NameOrFunction = str | Function

#: An estimator whose parameters are all given, so that it needs only a log.
OnLog = Callable[[Draw], Estimate]


def columns_of(environment: Environment, log: Draw) -> Columns:
    """The arrays that the built-in estimators read, with the reward model's predictions if there is one."""
    predicted, predicted_target, _ = log.expected or (None, None, None)
    return Columns(rewards=log.rewards, weights=log.weights, predicted=predicted, predicted_target=predicted_target)


def blocks_of(environment: Environment, log: Draw) -> DenseBlocks:
    """A whole log in float64, in the form that the estimators made of means take."""
    columns = in_float64(columns_of(environment, log))
    return DenseBlocks(columns=columns, present=log.present, units=log.units)


def in_float64(arrays: T) -> T:
    """Widen the floating arrays of a pytree, and leave its other arrays as they are."""

    def widen(array: Array) -> Array:
        return array.astype(jnp.float64) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(widen, arrays)


def blank_log(sampler: Sampler) -> Draw:
    """A whole log that has shapes and types but no values, for tracing."""

    def lengthen(block: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((sampler.rounds, *block.shape[1:]), block.dtype)

    return jax.tree.map(lengthen, sampler.shape())


def call_function(estimator: NameOrFunction, log: Draw, parameters: Mapping[str, object]) -> Estimate:
    """Call an estimator that is a function of whole arrays, whether built in or the user's own."""
    if isinstance(estimator, str):
        return catalog.ESTIMATORS[estimator].call_function(of_columns(log.rewards, log.weights), parameters)
    rewards, weights = as_arguments(log)
    return call_own(estimator, rewards, weights, parameters)


def call_own(estimator: Function, rewards: Array, weights: Array, parameters: Mapping[str, object]) -> Estimate:
    with traced_afresh():
        return functions.call(estimator, Log(rewards, weights), **parameters)


def in_full_precision(estimator: NameOrFunction, parameters: Mapping[str, object]) -> OnLog:
    """Give a function of whole arrays its parameters, and have it see each log in float64."""
    return lambda log: call_function(estimator, in_float64(log), parameters)


def gives_interval(apply: OnLog, sampler: Sampler) -> bool:
    """Whether the estimator returns an interval on this sampler's logs. It is traced, and nothing is drawn."""

    def low_end(log: Draw) -> Array | float | None:
        low = apply(log).low
        return None if low is functions.NO_INTERVAL else low

    with numerics.fixed_numerics():
        return jax.eval_shape(low_end, blank_log(sampler)) is not None


def has_function(estimator: NameOrFunction) -> bool:
    """Whether it can be called on whole arrays. Sweeps prefer that form."""
    return not isinstance(estimator, str) or catalog.ESTIMATORS[estimator].function is not None


def is_made_of_means(estimator: NameOrFunction) -> bool:
    """Whether it is a built-in function of means. Comparisons prefer that form, which has an interval."""
    return isinstance(estimator, str) and catalog.ESTIMATORS[estimator].is_made_of_means


def needs_model(estimator: NameOrFunction) -> bool:
    return isinstance(estimator, str) and catalog.ESTIMATORS[estimator].needs_model


def estimate_one(
    estimator: NameOrFunction, environment: Environment, log: Draw, parameters: Mapping[str, object]
) -> Array:
    """One estimator's value on one log, without its interval."""
    if not isinstance(estimator, str) or has_function(estimator):
        return jnp.asarray(call_function(estimator, log, parameters).value)

    given = dict(parameters)
    for name, value in parameters.items():
        if not isinstance(value, str):
            given[name] = in_float64(jnp.asarray(value))

    quantiles = Quantiles.for_units(len(log.weights))
    estimates = estimate(blocks_of(environment, log), [estimator], given, quantiles)
    return jnp.asarray(estimates[estimator].value)


def check_given(estimator: object) -> None:
    """Refuse a user's function that a run folder names, and that was not passed again."""
    if isinstance(estimator, Missing):
        raise InputError(
            f"This run has an estimator of your own, {estimator.name}, which a folder cannot hold. Continue it from "
            "Python, with the folder as both study and out, and pass your function again."
        )


def check_suited(estimators: Iterable[NameOrFunction], sampler: Sampler) -> None:
    """Refuse an estimator that needs what this sampler's logs lack."""
    built_in = [catalog.ESTIMATORS[name] for name in estimators if isinstance(name, str)]
    for estimator in built_in:
        if estimator.needs_model and sampler.shape().expected is None:
            raise InputError(
                f"{estimator.name} needs a reward model, and this {sampler.environment.kind_name} environment has "
                "none. Set model_quality, from 0 to 1, on a linear, classification, recommender or item-position "
                "ranking environment."
            )
        if estimator.needs_full_lists and sampler.shape().present is not None:
            raise InputError(f"{estimator.name} needs lists of one length, and this log's differ; leave it out.")
