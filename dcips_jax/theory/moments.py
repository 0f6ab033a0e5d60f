"""Population bias, variance and MSE of dcIPS: as a differentiable function, and on a grid with their errors."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend import compiling, numerics
from dcips_jax.environments import Environment, Population, built_in, draws, flaws, streams
from dcips_jax.environments.base import check_environment
from dcips_jax.errors import InputError, check_integer
from dcips_jax.estimators.arrays import as_constant
from dcips_jax.estimators.clipping import clip
from dcips_jax.estimators.soft import soft_clip
from dcips_jax.theory.profile import Profile, make_knots, profile
from dcips_jax.theory.values import Sample

_NAMES = "bias", "variance", "mse", "upper_bias", "lower_bias"


class Moments(NamedTuple):
    bias: Array
    variance: Array
    mse: Array


def dcips_moments(
    key: Array,
    environment: Environment,
    upper: ArrayLike,
    lower: ArrayLike,
    temperature: ArrayLike | None = None,
    size: int = 2**17,
) -> Moments:
    """The `bias`, `variance` and `mse` of dcIPS on a log of the environment, with no repetitions.

    It is a pure function of about `size` draws of the population, differentiable in the constants and in the
    environment; the manual's Method page says which of those gradients are valid. With a `temperature`, the clip
    is `soft_clip`.

    >>> import jax
    >>> from dcips_jax import LinearBandit
    >>> round(float(dcips_moments(jax.random.key(0), LinearBandit(), upper=2, lower=2).bias), 2)
    -0.16
    """
    check_environment(environment, "dcips_moments(key, environment, upper, lower)")
    if not environment.rounds_are_independent():
        raise InputError("Population moments need independent rounds; for repeated users, use simulate.")
    key, size = draws.key_words(key), check_integer("size", size, 2, 2**28)
    ready = built_in.prepare(environment)
    mass, rewards, weights, variances = streams.population(ready, key, size)
    if temperature is None:
        clipped = clip(weights, as_constant("upper", upper, weights), as_constant("lower", lower, weights))
    else:
        clipped = soft_clip(weights, upper, lower, temperature)

    terms = (rewards * clipped).sum(1)
    mean = numerics.exact_dot(mass, terms)
    if flaws.is_flawed(environment):
        clean = streams.population(ready, key, size, flawed=False)
        values = (numerics.exact_dot(clean.mass, clean.rewards * factor).sum() for factor in (clean.weights, 1))
        bias = mean - flaws.flawed_value(environment, *values)
    else:
        # One sum, where the difference of two would lose a small bias to float32 rounding.
        bias = numerics.exact_dot(mass, (rewards * (clipped - weights)).sum(1))
    variance = numerics.exact_dot(mass, (terms - mean) ** 2 + (variances * clipped**2).sum(1)) / environment.rounds
    return Moments(bias, variance, bias**2 + variance)


def batch_moments(
    sample: Sample, rounds: int, value: float, upper: np.ndarray, lower: np.ndarray, paired: bool
) -> Iterator[np.ndarray]:
    """For each batch, the quantities of `_NAMES`, stacked: for every (upper, lower), or for the two side by side."""
    knots = make_knots(np.concatenate([upper, 1 / lower]))
    return sample.map(_pairs if paired else _grid, knots, upper, lower, float(rounds), value if sample.flawed else None)


def grid_moments(
    sample: Sample, rounds: int, value: float, upper: np.ndarray, lower: np.ndarray, paired: bool = False
) -> dict[str, np.ndarray]:
    """Each quantity and its standard error. `value` is the true one, which a flawed log's IPS misses.

    `upper_bias` is Proposition 1, and `upper_bias + lower_bias` is Proposition 2.
    """
    mean = scatter = np.zeros(())
    for done, values in enumerate(batch_moments(sample, rounds, value, upper, lower, paired), 1):
        step = values - mean
        mean = mean + step / done
        scatter = scatter + step * (values - mean)
    errors = np.sqrt(scatter / (sample.batches * (sample.batches - 1)))
    columns: dict[str, np.ndarray] = {}
    for name, estimate, error in zip(_NAMES, mean, errors, strict=True):
        columns |= {name: estimate, f"{name}_se": error}
    return columns


def _grid(population: Population, knots: Array, *arguments: Array) -> Array:
    return _moments(profile(population, knots), *arguments)


def _pairs(population: Population, knots: Array, *arguments: Array) -> np.ndarray:
    return np.diagonal(_grid(population, knots, *arguments), axis1=1, axis2=2)


@compiling.jit
def _moments(reduced: Profile, upper: Array, lower: Array, rounds: Array, value: Array | None) -> Array:
    knots, first, second = reduced
    caps = jnp.minimum(knots[None], upper[:, None])
    lifts = jnp.maximum(1 / lower[:, None] - knots[None], 0)
    upper_bias, lower_bias = ((caps - knots[None]) @ first)[:, None], (lifts @ first)[None]
    mean = (caps @ first)[:, None] + lower_bias

    weighted = caps @ second
    square = (weighted * caps).sum(1)[:, None] + 2 * weighted @ lifts.T + (lifts @ second * lifts).sum(1)[None]
    variance = jnp.maximum(square - mean**2, 0) / rounds
    bias = upper_bias + lower_bias if value is None else mean - value
    return jnp.stack(jnp.broadcast_arrays(bias, variance, bias**2 + variance, upper_bias, lower_bias))
