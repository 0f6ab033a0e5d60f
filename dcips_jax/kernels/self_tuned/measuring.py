"""What a rule may ask of an estimator: its value with a standard error, and its value on some of the rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend.numerics import is_known
from dcips_jax.environments.simulator import Draw
from dcips_jax.errors import InputError
from dcips_jax.estimators import catalog, clipping, functions, pure
from dcips_jax.estimators.definition import Given
from dcips_jax.inference.dense import FirstRounds
from dcips_jax.inference.fitting import fit_statistics, value_of
from dcips_jax.inference.intervals import Fit
from dcips_jax.inference.procedures import Statistic
from dcips_jax.inference.student import Z_95, student_quantile
from dcips_jax.kernels import log_forms
from dcips_jax.kernels.estimator import Estimator


class Measured(NamedTuple):
    value: Array
    error: Array  # The standard error. It is NaN for a log of one unit.
    low: Array  # The 95% interval.
    high: Array
    details: dict[str, Array]  # Those of a user's function.


def measure(estimator: Estimator, log: Draw, parameters: Given) -> Measured:
    """A built-in's standard error comes from its influences, and that of a user's function from its interval."""
    if estimator.is_own:
        return _measure_own(estimator, log, parameters)

    def report(fit: Fit) -> Measured:
        value = fit.values[0]
        error = fit.errors[0]
        z = Z_95 if log.units is None else student_quantile(Z_95, fit.overview.units - 1)
        return Measured(value=value, error=error, low=value - z * error, high=value + z * error, details={})

    statistic, rows = _as_statistic(estimator, log, parameters)
    return fit_statistics(log_forms.blocks_of(rows), [statistic], report)


def value_on_first(estimator: Estimator, log: Draw, parameters: Given, count: Array) -> Array:
    """The estimate from the log's first `count` rounds.

    That number is traced, and the length of an array cannot be. So a user's function gets those rounds in turn, again
    and again, until they fill a log of the usual length.
    """
    if estimator.is_own:
        in_turn = jnp.arange(len(log.weights)) % count
        repeated = log_forms.map_rounds(lambda column: column[in_turn], log)
        return jnp.asarray(estimator.estimate(repeated, parameters).value)

    statistic, rows = _as_statistic(estimator, log, parameters)
    return value_of(FirstRounds(columns=log_forms.columns_of(rows), present=rows.present, rounds=count), statistic)


def _as_statistic(built_in: Estimator, log: Draw, parameters: Given) -> tuple[Statistic, Draw]:
    """A statistic, and the rows on which it gives the built-in's value.

    A built-in that has constants and no statistic is a mean of terms. A round's term is its value on that round alone.
    """
    assert built_in.name is not None
    definition = catalog.ESTIMATORS[built_in.name]
    if definition.is_made_of_means:
        given = pure.checked_values(definition, {**built_in.constants, **parameters})
        return definition.make_procedure(given).statistics[0], log

    def term(one_round: Draw) -> Array:
        return jnp.asarray(built_in.estimate(one_round, parameters).value)

    logs_of_one_round = log_forms.map_rounds(lambda column: column[:, None], log._replace(units=None, key=None))
    terms = jax.vmap(term)(logs_of_one_round)[:, None]
    return clipping.unclipped, Draw(rewards=terms, weights=jnp.ones_like(terms), units=log.units)


def _measure_own(estimator: Estimator, log: Draw, parameters: Given) -> Measured:
    result = estimator.traced_result(log, parameters)
    found = functions.as_estimate(result, estimator.label)
    if any(is_known(end) and np.isinf(end) for end in (found.low, found.high)) or found.low is functions.NO_INTERVAL:
        raise InputError(
            f"{estimator.label} gives no two-sided interval, and the rules need its standard error. Return (estimate, "
            "low, high) for a 95% interval, such as the estimate less and plus 1.96 standard errors."
        )

    value, low, high = (jnp.asarray(number, float) for number in (found.value, found.low, found.high))
    details = functions.details_of(result, estimator.label)
    return Measured(value=value, error=(high - low) / (2 * Z_95), low=low, high=high, details=details)
