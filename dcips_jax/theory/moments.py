"""Population bias, variance and MSE of dcIPS over a grid, with their numerical error."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.environments import Environment
from dcips_jax.theory.profile import Profile, make_knots, profile
from dcips_jax.theory.values import BATCHES, THEORY_STREAM, stream_key


def grid_moments(environment: Environment, upper: np.ndarray, lower: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Each quantity and its standard error, shaped (upper, lower).

    `upper_bias` is Proposition 1, and `upper_bias + lower_bias` is Proposition 2.
    """
    words, knots = stream_key(seed, THEORY_STREAM), make_knots(np.concatenate([upper, 1 / lower]))
    mean = scatter = np.zeros(())
    with jax.enable_x64():
        for batch in range(BATCHES):
            sample = profile(environment._model, words, batch, knots)
            values = np.asarray(_moments(sample, upper, lower, float(environment.rounds)))
            step = values - mean
            mean = mean + step / (batch + 1)
            scatter = scatter + step * (values - mean)
    errors = np.sqrt(scatter / (BATCHES * (BATCHES - 1)))
    columns: dict[str, np.ndarray] = {}
    for name, value, error in zip(_NAMES, mean, errors, strict=True):
        columns |= {name: value, f"{name}_se": error}
    return columns


_NAMES = "bias", "variance", "mse", "upper_bias", "lower_bias"


@jax.jit
def _moments(sample: Profile, upper: Array, lower: Array, rounds: Array) -> Array:
    knots, first, second = sample
    caps = jnp.minimum(knots[None], upper[:, None])
    lifts = jnp.maximum(1 / lower[:, None] - knots[None], 0)
    upper_bias, lower_bias = ((caps - knots[None]) @ first)[:, None], (lifts @ first)[None]
    weighted = caps @ second
    square = (weighted * caps).sum(1)[:, None] + 2 * weighted @ lifts.T + (lifts @ second * lifts).sum(1)[None]
    variance = jnp.maximum(square - ((caps @ first)[:, None] + lower_bias) ** 2, 0) / rounds
    bias = upper_bias + lower_bias
    return jnp.stack(jnp.broadcast_arrays(bias, variance, bias**2 + variance, upper_bias, lower_bias))
