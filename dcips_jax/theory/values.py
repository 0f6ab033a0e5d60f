"""True policy values, and the population's effective sample size."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.environments import Environment, Model, Population
from dcips_jax.errors import InputError
from dcips_jax.estimators.arrays import as_columns

BATCHES = 16  # Independent population samples; their spread is the numerical error.
BATCH_SIZE = 2**19  # (reward, weight) pairs in each.
VALUE_STREAM, THEORY_STREAM, SEARCH_STREAM = 1, 2, 3  # Stream 0 is the repetitions'.


class Truth(NamedTuple):
    target_value: float
    target_value_se: float
    logging_value: float
    logging_value_se: float
    effective_share: float  # 1 / E[w^2], at the worst position.


def stream_key(seed: int, stream: int) -> np.ndarray:
    """The raw Threefry key of one of a seed's independent streams."""
    key = as_key(np.array(divmod(seed, 2**32), np.uint32))
    return np.asarray(jax.random.key_data(jax.random.fold_in(key, stream)))


def as_key(words: Array | np.ndarray) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def population_batch(model: Model, words: Array, batch: Array) -> Population:
    """One batch in float64, its columns shaped (rounds, positions)."""
    mass, rewards, weights, variances = model.population(jax.random.fold_in(as_key(words), batch), BATCH_SIZE)
    rewards, weights = as_columns(rewards, weights)
    columns = mass, rewards, weights, variances.reshape(weights.shape)
    return Population(*(column.astype(jnp.float64) for column in columns))


def mean_and_error(batches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return batches.mean(0), batches.std(0, ddof=1) / np.sqrt(len(batches))


def truth(environment: Environment) -> Truth:
    """Values that do not depend on any seed. They are remembered for each hashable environment."""
    try:
        hash(environment)
    except TypeError:
        return _truth.__wrapped__(environment)
    return _truth(environment)


@functools.lru_cache(maxsize=256)
def _truth(environment: Environment) -> Truth:
    words = stream_key(0, VALUE_STREAM)
    with jax.enable_x64():
        batches = np.array([_values(environment._model, words, batch) for batch in range(BATCHES)])
    if not np.isfinite(batches).all() or batches[:, 3].min() < 0:
        raise InputError(
            f"{type(environment).__name__}.sample returned NaN, an infinite value or a negative weight; "
            "rewards must be finite, and weights finite and at least zero."
        )
    (target, logging, square, _), (target_se, logging_se, *_) = mean_and_error(batches)
    if (exact := environment.true_values()) is not None:
        (target, logging), target_se, logging_se = exact, 0, 0
    return Truth(*map(float, (target, target_se, logging, logging_se, 1 / max(square, 1))))


@jax.jit
def _values(model: Model, words: Array, batch: Array) -> Array:
    mass, rewards, weights, _ = population_batch(model, words, batch)
    moments = (mass @ (rewards * weights)).sum(), (mass @ rewards).sum(), (mass @ weights**2).max()
    return jnp.stack([*moments, weights.min()])
