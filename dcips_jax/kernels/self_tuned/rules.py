"""The field's rules for choosing one of several candidates, which are an estimator's constants, from one log."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import threefry
from dcips_jax.environments.simulator import Draw
from dcips_jax.estimators import slope
from dcips_jax.estimators.definition import Given
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.student import Quantiles
from dcips_jax.kernels import log_forms
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.grid import TracedGrid
from dcips_jax.kernels.self_tuned.measuring import Measured, measure, value_on_first

SPLITS = 10
_SPLIT_KEY = np.uint32(2**32 - 1)  # Folded into the log's key, which the estimator may use too.


class Trial(NamedTuple):
    """The candidates on one log."""

    log: Draw
    estimator: Estimator
    grid: TracedGrid  # Of the candidates.
    reference: Estimator  # An unbiased one, which stands for the true value.


#: It gives the index of its choice, and what was measured of every candidate, with a first axis of candidates.
Rule = Callable[[Trial], tuple[Array, Measured]]


def by_slope(trial: Trial) -> tuple[Array, Measured]:
    """The narrowest candidate that agrees with all the wider ones; see `estimators.slope`."""
    candidates = _measure_all(trial)
    rounds = len(trial.log.weights)
    widths = Quantiles.for_units(rounds).t_80 * _known_errors(candidates)

    # A copy of a sound candidate takes the place of each that has failed, and changes no choice.
    is_sound = jnp.isfinite(candidates.value) & jnp.isfinite(widths)
    stand_ins = jnp.where(is_sound, jnp.arange(len(widths)), is_sound.argmax())
    is_chosen = slope.choose(candidates.value[stand_ins], widths[stand_ins])
    return stand_ins[is_chosen.argmax()], candidates


def by_least_mse(trial: Trial) -> tuple[Array, Measured]:
    """The least variance plus squared distance from the reference (Su, Dimakopoulou et al. 2020)."""
    candidates = _measure_all(trial)
    bias = candidates.value - measure(trial.reference, trial.log, {}).value
    return _least(bias**2 + _known_errors(candidates) ** 2), candidates


def by_cross_validation(trial: Trial) -> tuple[Array, Measured]:
    """The least mean squared difference from the reference on other rounds, plus its standard error (Cief et al.).

    In each split a candidate h gets the share var_h / (var_h + var_v) of the rounds, and the reference v the rest.
    Each gets at least one round. All the candidates see the same shuffles.
    """
    log, estimator, grid, reference = trial
    rounds = len(log.weights)
    reference_variance = _known_errors(measure(reference, log, {})) ** 2
    orders = shuffles(log.key, rounds)

    def score(parameters: Given) -> tuple[Array, Measured]:
        candidate = measure(estimator, log, parameters)
        variance = _known_errors(candidate) ** 2
        share = ratio(variance, variance + reference_variance, 0.5)
        share *= 1 + jnp.finfo(share.dtype).eps ** 0.5  # A share of a half must not lose a round to rounding.
        own_rounds = jnp.maximum(jnp.minimum(share * rounds, rounds - 1).astype(int), 1)
        other_rounds = jnp.maximum(rounds - own_rounds, 1)

        def loss(order: Array) -> Array:
            value = value_on_first(estimator, _reordered(log, order), parameters, own_rounds)
            check = value_on_first(reference, _reordered(log, order[::-1]), {}, other_rounds)
            return (value - check) ** 2

        losses = jax.vmap(loss)(orders)
        is_sound = jnp.isfinite(candidate.value) & jnp.isfinite(variance)
        return jnp.where(is_sound, losses.mean() + losses.std(ddof=1) / SPLITS**0.5, jnp.inf), candidate

    scores, candidates = grid.map(score, log.weights.dtype, SPLITS * log.weights.size)
    return _least(scores), candidates


RULES: dict[str, Rule] = {"slope": by_slope, "least_mse": by_least_mse, "cross_validation": by_cross_validation}


def shuffles(key: Array | None, rounds: int) -> Array:
    """The order of the rounds in each split, shaped (splits, rounds). `jax.random.permutation` would sort twice."""
    assert key is not None
    words = threefry.bits(threefry.fold_in(key, _SPLIT_KEY), (SPLITS, rounds))
    if not jax.enable_x64.value:
        return jnp.argsort(words)

    # The same order, from one array with each index below its word. A CPU sorts that over twice as fast.
    packed = (words.astype(jnp.uint64) << 32) | jnp.arange(rounds, dtype=jnp.uint64)[None]
    return jnp.sort(packed, stable=False).astype(jnp.uint32).astype(jnp.int32)


def _reordered(log: Draw, order: Array) -> Draw:
    return log_forms.map_rounds(lambda column: column[order], log._replace(units=None))


def _measure_all(trial: Trial) -> Measured:
    log = trial.log
    return trial.grid.map(lambda given: measure(trial.estimator, log, given), log.weights.dtype, log.weights.size)


def _known_errors(measured: Measured) -> Array:
    """If none has a standard error, as on a log of one round, they count as equally certain."""
    return jnp.where(jnp.isnan(measured.error).all(), 0, measured.error)


def _least(scores: Array) -> Array:
    """The first of the least scores. A candidate that has failed is passed over."""
    return jnp.where(jnp.isnan(scores), jnp.inf, scores).argmin()
