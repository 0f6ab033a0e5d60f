"""A population reduced to two small arrays, from which any clip's mean and variance follow.

Let f be linear between some knots. A round's term, the sum of r * f(w) over its positions, is then linear
in f's values at the knots, so its mean is a dot product and its second moment a quadratic form. This is
exact for a hard clip whose corners are knots, and it holds for lists as it does for bandits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.environments import Model
from dcips_jax.theory.values import population_batch

_LAST_KNOT = 1e40  # Above every float32 weight.


class Profile(NamedTuple):
    knots: Array
    first: Array  # E[term] = f(knots) @ first
    second: Array  # E[term^2] = f(knots) @ second @ f(knots)


def make_knots(corners: np.ndarray) -> np.ndarray:
    return np.sort(np.concatenate([[0, _LAST_KNOT], np.minimum(corners, _LAST_KNOT)]))


@jax.jit
def profile(model: Model, words: Array, batch: Array, knots: Array) -> Profile:
    """The profile of one population batch."""
    mass, rewards, weights, variances = population_batch(model, words, batch)
    size, positions = len(knots), weights.shape[1]
    left = jnp.clip(jnp.searchsorted(knots, weights, side="right") - 1, 0, size - 2)
    along = (weights - knots[left]) / (knots[left + 1] - knots[left])
    shares = jnp.stack([1 - along, along], -1)  # Of the knots on either side.
    first = jnp.zeros((size, 2)).at[left].add((mass[:, None] * rewards)[..., None] * shares)

    def add_pair(sums: Array, pair: Array) -> tuple[Array, None]:
        j, k = pair
        moment = mass * (rewards[:, j] * rewards[:, k] / jnp.where(j == k, 2, 1) + (j == k) * variances[:, j] / 2)
        products = moment[:, None, None] * shares[:, j, :, None] * shares[:, k, None, :]
        return sums.at[left[:, j] * size + left[:, k]].add(products.reshape(-1, 4)), None

    pairs = jnp.asarray(np.column_stack(np.triu_indices(positions)))
    sums = lax.scan(add_pair, jnp.zeros((size * size, 4)), pairs)[0].reshape(size, size, 2, 2)
    half = jnp.stack([jnp.roll(sums[..., a, b], (a, b), (0, 1)) for a in (0, 1) for b in (0, 1)]).sum(0)
    return Profile(knots, first[:, 0] + jnp.roll(first[:, 1], 1), half + half.T)
