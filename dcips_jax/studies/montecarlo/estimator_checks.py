"""The checks of a user's estimator. It returns (estimate, low, high), and a few logs show any other order."""

import jax
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, numerics, pruning
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, warn
from dcips_jax.estimators import stale_weights
from dcips_jax.estimators.functions import NO_INTERVAL
from dcips_jax.kernels import log_forms, loops
from dcips_jax.kernels.estimator import Estimator, OnLog
from dcips_jax.studies.montecarlo import samplers

_MOST_LOGS = 16
_MOST_WEIGHTS = 2**21  # In all the logs that are tried.
_SYMMETRY_TOLERANCE = 1e-3  # Relative.
_REMEDY = "It must return (estimate, low, high), in that order."


def gives_interval(on_log: OnLog, sampler: Sampler) -> bool:
    """Whether the estimator returns an interval on this sampler's logs. It is traced, and nothing is drawn."""

    def low_end(log: Draw) -> Array | float | None:
        low = on_log(log).low
        return None if low is NO_INTERVAL else low

    with numerics.fixed_numerics():
        return jax.eval_shape(low_end, log_forms.blank_log(sampler)) is not None


def check_own_estimator(estimator: Estimator, apply: OnLog, sampler: Sampler) -> None:
    """Refuse an estimate that sits where an end belongs. Warn of one that is never within its own interval.

    It also warns if the estimator replaces a policy of its log, and not the weights.

    `apply` calls the estimator just as the study will.
    """
    if estimator.candidate is not None:
        estimator = estimator.candidate
        apply = estimator.in_full_precision({})
    if not estimator.is_own:
        return
    with stale_weights.watching(estimator.label):
        has_interval = gives_interval(apply, sampler)
    if not has_interval:
        return

    triples = _first_triples(apply, sampler)
    is_finite = np.isfinite(triples).all(axis=1)
    triples = triples[is_finite]
    is_wide = np.ptp(triples, axis=1) > 0  # An interval that is one point has no order.
    triples = triples[is_wide]
    if len(triples) == 0:
        return

    first, second, third = triples.T
    is_within = (second <= first) & (first <= third)
    if is_within.any():
        return

    name = estimator.label
    if _is_midway(second, between=(first, third)):
        raise InputError(f"{name} seems to return (low, estimate, high). {_REMEDY}")
    if _is_midway(third, between=(first, second)):
        raise InputError(f"{name} seems to return (low, high, estimate). {_REMEDY}")
    warn(
        "estimate-outside-interval",
        f"the estimate of {name} is outside its own interval on all {len(triples)} logs tried. {_REMEDY}",
    )


def _is_midway(middle: np.ndarray, between: tuple[np.ndarray, np.ndarray]) -> bool:
    low, high = between
    return np.allclose(middle - low, high - middle, rtol=_SYMMETRY_TOLERANCE, atol=0)


def _first_triples(apply: OnLog, sampler: Sampler) -> np.ndarray:
    """What the estimator returns on the first logs, shaped (logs, 3)."""

    def triple(log: Draw) -> tuple[Array | float, ...]:
        estimate = apply(pruning.restore(log))
        return estimate.value, estimate.low, estimate.high

    loops.check_size(sampler, whole=True)
    logs_that_fit = _MOST_WEIGHTS // samplers.held_numbers([triple], sampler)
    log_count = min(max(logs_that_fit, 1), _MOST_LOGS)

    with numerics.fixed_numerics():
        logs = samplers.first_logs(triple, sampler, log_count)
        columns = compiling.jit(jax.vmap(triple, axis_size=log_count), own_code=True)(logs)
        return np.array(columns, float).T
