"""A user's estimator returns (estimate, low, high). A few logs show whether it has them in another order."""

import logging

import jax
import numpy as np
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.engine import repetitions
from dcips_jax.environments.base import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError
from dcips_jax.estimators.arrays import as_columns
from dcips_jax.studies import applying

_MOST_LOGS = 16
_MOST_CELLS = 2**21
_REMEDY = "It must return (estimate, low, high), in that order."


def check_interval_order(estimator: object, apply: applying.OnLog, logs: Sampler) -> None:
    """Refuse an estimate that sits where an end belongs. Warn of one that is never within its own interval.

    `apply` calls the estimator just as the study will.
    """
    if not applying.gives_interval(apply, logs):
        return
    triples = _first_results(apply, logs)
    triples = triples[np.isfinite(triples).all(1)]
    triples = triples[np.ptp(triples, axis=1) > 0]  # An interval that is one point has no order.
    first, second, third = triples.T
    if not len(triples) or ((second <= first) & (first <= third)).any():
        return

    name = getattr(estimator, "__name__", "Your estimator")
    orders = {"(low, estimate, high)": (first, second, third), "(low, high, estimate)": (first, third, second)}
    for order, (low, middle, high) in orders.items():
        if np.allclose(middle - low, high - middle, rtol=1e-3, atol=0):
            raise InputError(f"{name} seems to return {order}. {_REMEDY}")
    logging.getLogger(__name__).warning(
        f"Warning: the estimate of {name} is outside its own interval on all {len(triples)} logs tried. {_REMEDY}"
    )


def _first_results(apply: applying.OnLog, logs: Sampler) -> np.ndarray:
    """What the estimator returns on the first logs, shaped (logs, 3)."""

    def results(rewards: Array, weights: Array) -> tuple[Array, ...]:
        return apply(Draw(*as_columns(rewards, weights)))[:3]

    repetitions.check_size(logs, whole=True)
    cells = logs.rounds * logs.shape().weights.shape[1]
    with numerics.fixed_numerics():
        drawn = repetitions.first_logs(logs, count=min(max(_MOST_CELLS // cells, 1), _MOST_LOGS))
        return np.array(jax.jit(jax.vmap(results))(*drawn), float).T
