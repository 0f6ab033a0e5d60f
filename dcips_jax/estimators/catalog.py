"""Every estimator by name, with its interval, for `evaluate` and `compare`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.estimators import rivals
from dcips_jax.estimators.arrays import ratio
from dcips_jax.estimators.auto import auto_interval
from dcips_jax.estimators.clipping import clip
from dcips_jax.estimators.intervals import Estimate, equal_mass, normal_interval
from dcips_jax.estimators.selection import select
from dcips_jax.estimators.slope import CANDIDATES, slope


class Log(NamedTuple):
    """NumPy or JAX arrays shaped (rounds, positions). The last two come from a reward model."""

    rewards: Any
    weights: Any
    predicted: Any = None  # For the logged action.
    predicted_target: Any = None  # Averaged over the target policy's actions.


class Tuning(NamedTuple):
    """The estimators' constants. None leaves the choice to the estimator."""

    z: Any = 1.959963984540054
    upper: Any = None
    lower: Any = None
    slope_candidates: Any = CANDIDATES
    subgaussian_lambda: Any = None
    smoothing_lambda: Any = None
    switch_threshold: Any = None
    shrinkage_lambda: Any = None


Estimator = Callable[[Log, Tuning], Estimate]


def _interval(statistic: Callable[[Array], Array], log: Log, tuning: Tuning, **constants: Any) -> Estimate:
    return normal_interval(statistic, equal_mass(log.rewards), tuning.z)._replace(**constants)


def _mean(terms: Array, log: Log, tuning: Tuning, **constants: Any) -> Estimate:
    return _interval(lambda mass: mass @ terms.sum(1), log, tuning, **constants)


def _default(value: Any, default: Any) -> Any:
    return default if value is None else value


def _by_position(rule: rivals.Rule) -> Estimator:
    @jax.jit
    def estimator(log: Log, tuning: Tuning) -> Estimate:
        return _interval(lambda mass: rivals.over_positions(rule, log.rewards, log.weights, mass), log, tuning)

    return estimator


def _normalised(divisor: Callable[[Array], Array]) -> Estimator:
    """IPS over the mean of one number a list, whose expectation is 1."""

    @jax.jit
    def estimator(log: Log, tuning: Tuning) -> Estimate:
        terms = (log.rewards * log.weights).sum(1)
        return _interval(lambda mass: ratio(mass @ terms, mass @ divisor(log.weights)), log, tuning)

    return estimator


@jax.jit
def clipped(log: Log, tuning: Tuning, upper: Any, lower: Any) -> Estimate:
    """dcIPS at constants that were fixed beforehand."""
    return _mean(log.rewards * clip(log.weights, upper, lower), log, tuning, upper=upper, lower=lower)


def _capped(log: Log, tuning: Tuning, upper: Any) -> Estimate:
    return clipped(log, tuning, upper, math.inf)


@jax.jit
def _slope(log: Log, tuning: Tuning) -> Estimate:
    return slope(log.rewards, log.weights, jnp.asarray(tuning.slope_candidates, log.weights.dtype), tuning.z)


def _cips(log: Log, tuning: Tuning) -> Estimate:
    return _slope(log, tuning) if tuning.upper is None else _capped(log, tuning, tuning.upper)


@jax.jit
def _auto(log: Log, tuning: Tuning) -> Estimate:
    return auto_interval(log.rewards, log.weights, tuning.z)


@jax.jit
def _constants(log: Log, tuning: Tuning) -> tuple[Array, Array]:
    cap, floor = select(log.rewards, log.weights, equal_mass(log.rewards), tuning.upper, tuning.lower)
    return cap, _default(tuning.lower, 1 / floor)


def _dcips(log: Log, tuning: Tuning) -> Estimate:
    if tuning.upper is not None and tuning.lower is not None:
        return clipped(log, tuning, tuning.upper, tuning.lower)
    # Chosen constants aim at auto's value, so they inherit its noise and its interval.
    own, auto = clipped(log, tuning, *_constants(log, tuning)), _auto(log, tuning)
    return own._replace(low=jnp.minimum(auto.low, own.value), high=jnp.maximum(auto.high, own.value))


@jax.jit
def _subgaussian(log: Log, tuning: Tuning) -> Estimate:
    def strength(mass: Array) -> Array:
        return _default(tuning.subgaussian_lambda, rivals.subgaussian_strength(log.weights, mass))

    def statistic(mass: Array) -> Array:
        return mass @ (log.rewards * rivals.subgaussian_weights(log.weights, strength(mass))).sum(1)

    return _interval(statistic, log, tuning, parameter=strength(equal_mass(log.rewards)))


@jax.jit
def _log_smoothing(log: Log, tuning: Tuning) -> Estimate:
    strength = _default(tuning.smoothing_lambda, len(log.rewards) ** -0.5)
    return _mean(rivals.log_smoothed_terms(log.rewards, log.weights, strength), log, tuning, parameter=strength)


def _corrected(log: Log, tuning: Tuning, weights: Any, **constants: Any) -> Estimate:
    return _mean(log.predicted_target + weights * (log.rewards - log.predicted), log, tuning, **constants)


@jax.jit
def _switch(log: Log, tuning: Tuning) -> Estimate:
    threshold = _default(tuning.switch_threshold, len(log.rewards) ** 0.5)
    return _corrected(log, tuning, jnp.where(log.weights <= threshold, log.weights, 0), parameter=threshold)


@jax.jit
def _shrinkage(log: Log, tuning: Tuning) -> Estimate:
    strength = _default(tuning.shrinkage_lambda, float(len(log.rewards)))
    return _corrected(log, tuning, rivals.shrunk_weights(log.weights, strength), parameter=strength)


@jax.jit
def _dr_dcips(log: Log, tuning: Tuning) -> Estimate:
    def statistic(mass: Array) -> Array:
        cap, floor = select(log.rewards, log.weights, mass, tuning.upper, tuning.lower)
        correction = (log.rewards - log.predicted) * jnp.clip(log.weights, floor, cap)
        return mass @ (log.predicted_target + correction).sum(1)

    upper, lower = _constants(log, tuning)
    return _interval(statistic, log, tuning, upper=upper, lower=lower)


# Compiled piece by piece, so that estimators which share a piece compile it once.
GENERAL: dict[str, Estimator] = {
    "ips": lambda log, tuning: _capped(log, tuning, math.inf),
    "snips": _by_position(rivals.snips),
    "cips": _cips,
    "dcips": _dcips,
    "auto": _auto,
    "beta_ips": _by_position(rivals.beta_ips),
    "truncated": lambda log, tuning: _capped(log, tuning, len(log.rewards) ** 0.5),
    "subgaussian": _subgaussian,
    "log_smoothing": _log_smoothing,
}
WITH_MODEL: dict[str, Estimator] = {
    "dm": jax.jit(lambda log, tuning: _corrected(log, tuning, 0)),
    "dr": jax.jit(lambda log, tuning: _corrected(log, tuning, log.weights)),
    "switch": _switch,
    "shrinkage": _shrinkage,
    "dr_dcips": _dr_dcips,
}
MODEL_FREE: dict[str, Estimator] = GENERAL | {
    "cips_slope": _slope,
    "snips_pooled": _normalised(lambda weights: weights.mean(1)),
    "snips_slate": _normalised(lambda weights: 1 + (weights - 1).sum(1)),
}
ESTIMATORS = MODEL_FREE | WITH_MODEL
