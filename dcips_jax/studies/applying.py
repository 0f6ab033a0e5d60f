"""Estimators, built-in or a user's own, on one simulated log."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.backend.identity import traced_afresh
from dcips_jax.environments import Environment, flaws
from dcips_jax.environments.base import Draw
from dcips_jax.environments.streams import Sampler, as_arguments
from dcips_jax.errors import InputError
from dcips_jax.estimators import catalog
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.tuning import Tuning
from dcips_jax.studies.description import Missing

OnLog = Callable[[Draw], Estimate]


def rows_of(environment: Environment, log: Draw) -> Columns:
    return Columns(log.rewards, log.weights, *flaws.model_predictions(environment, log))


def in_float64(arrays: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(jnp.float64) if jnp.issubdtype(x.dtype, jnp.floating) else x, arrays)


def blank_log(logs: Sampler) -> Draw:
    """The shapes of a whole log."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((logs.rounds, *x.shape[1:]), x.dtype), logs.shape())


def call_function(estimator: Any, log: Draw, parameters: dict[str, Any]) -> Estimate:
    """A function of whole arrays, given as itself or by its name in the catalogue."""
    if isinstance(estimator, str):
        return catalog.call_by_position(estimator, log.rewards, log.weights, **parameters)
    return call_own(estimator, *as_arguments(log), parameters)


def call_own(estimator: Callable[..., Any], rewards: Array, weights: Array, parameters: dict[str, Any]) -> Estimate:
    with traced_afresh():
        return catalog.call(estimator, rewards, weights, **parameters)


def in_full_precision(estimator: str | Callable[..., Any], parameters: dict[str, Any]) -> OnLog:
    """A function of whole arrays as comparisons and tunings call it, in float64."""
    return lambda log: call_function(estimator, in_float64(log), parameters)


def gives_interval(apply: OnLog, logs: Sampler) -> bool:
    def low_end(log: Draw) -> Array | None:
        low = apply(log).low
        return None if low is catalog.NO_INTERVAL else low

    with numerics.fixed_numerics():
        return jax.eval_shape(low_end, blank_log(logs)) is not None


def estimate_one(estimator: Any, environment: Environment, log: Draw, parameters: dict[str, Any]) -> Array:
    if not isinstance(estimator, str) or estimator in catalog.FUNCTIONS:
        return jnp.asarray(call_function(estimator, log, parameters).value)
    source = DenseBlocks(in_float64(rows_of(environment, log)), log.present, log.units)
    tuning = Tuning.for_units(len(log.weights), **in_float64(parameters))
    return catalog.estimate(source, [estimator], tuning)[estimator].value


def check_given(estimator: Any) -> None:
    if isinstance(estimator, Missing):
        raise InputError(
            f"This run has an estimator of your own, {estimator.name}, which a folder cannot hold. Continue it from "
            "Python, with the folder as both study and out, and pass your function again."
        )


def needs_model(estimator: Any) -> bool:
    return isinstance(estimator, str) and estimator in catalog.WITH_MODEL


def check_suited(estimators: Sequence[Any], logs: Sampler) -> None:
    """Refuse an estimator that needs what these logs lack."""
    kind = logs.environment.kind_name
    for name in (estimator for estimator in estimators if isinstance(estimator, str)):
        if needs_model(name) and logs.shape().expected is None:
            raise InputError(
                f"{name} needs a reward model, and this {kind} environment has none. Set model_quality, from 0 to 1, "
                "on a linear, classification, recommender or item-position ranking environment."
            )
        if name in catalog.NEED_FULL_LISTS and logs.shape().present is not None:
            raise InputError(f"{name} needs lists of one length, and this log's differ; leave it out.")
