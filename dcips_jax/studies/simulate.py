"""`simulate`: an estimator on many logs, as a pure function."""

import dataclasses

import jax
from jax import Array

from dcips_jax.backend import batching, threefry
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments import Environment, draws
from dcips_jax.environments.base import check_environment
from dcips_jax.environments.built_in import steering_values
from dcips_jax.environments.gradients import with_unknown_slope
from dcips_jax.environments.streams import LOG_STREAM, Sampler
from dcips_jax.errors import check_integer
from dcips_jax.studies.montecarlo.samplers import with_keys_for
from dcips_jax.studies.spec.estimators import Spelling, resolve_estimator

_MAX_REPETITIONS = 2**31 - 1


def simulate(key: Array, environment: Environment, estimator: Spelling, repetitions: int) -> PyTree:
    """Apply an estimator to each of many simulated logs.

    It is a pure function, for use under `jit`, `vmap` and `grad`. The logs are drawn a batch at a time, so memory
    grows with the results alone.

    Args:
        key: A JAX random key. With `jax.random.key(s)`, the logs are those of `sweep(seed=s)`. For a class of
            your own, that needs every draw to name its dtype, or float64 to be on, as it is in a study.
        environment: What draws the logs, each of `environment.rounds` rounds.
        estimator: As for `sweep`. A function of your own may return any pytree here. It takes
            `(rewards, weights)`, both shaped (rounds,), or (rounds, positions) for lists. If it is marked with
            `takes_log`, it takes a `Log`. A parameter `key` with no other value is a fresh key for each log.
        repetitions: The number of logs.

    Returns:
        What the estimator returns, with a new first axis of length `repetitions` on each array.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> estimates = dc.simulate(jax.random.key(0), dc.LinearBandit(), dc.ips, 1000)
        >>> estimates.shape, round(float(estimates.mean()), 1)
        ((1000,), 0.8)
    """
    check_environment(environment, "simulate(key, environment, estimator, repetitions)")
    resolved = resolve_estimator(estimator)
    words = draws.key_words(key)
    repetitions = check_integer("repetitions", repetitions, 1, _MAX_REPETITIONS)

    sampler = Sampler.of(environment, seed=0, whole=resolved.needs_whole_log)
    sampler = dataclasses.replace(sampler, key=threefry.fold_in(words, LOG_STREAM))
    sampler = with_keys_for([resolved], sampler)
    steering = steering_values(environment)

    def estimate(repetition: Array) -> PyTree:
        log = sampler.log(repetition)
        log = log._replace(
            rewards=with_unknown_slope(log.rewards, steering),
            weights=with_unknown_slope(log.weights, steering),
        )
        resolved.check_suited(lambda: log, environment.kind_name)
        return resolved.result(log)

    with jax.threefry_partitionable(True):
        return batching.map_in_batches(estimate, repetitions, sampler.rounds)
