"""A population reduced to two small arrays, from which any clip's mean and variance follow.

Let f be linear between some knots. A round's term, the sum of r * f(w) over its positions, is then linear
in f's values at the knots, so its mean is a dot product and its second moment a quadratic form. This is
exact for a hard clip whose corners are knots, and it holds for lists as it does for bandits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling
from dcips_jax.environments import Population
from dcips_jax.theory.integration import in_float64

_LAST_KNOT = 1e40  # Above every float32 weight.


class Profile(NamedTuple):
    knots: Array
    first: Array  # E[term] = f(knots) @ first
    second: Array  # E[term^2] = f(knots) @ second @ f(knots)


def make_knots(corners: np.ndarray) -> np.ndarray:
    return np.sort(np.concatenate([[0, _LAST_KNOT], np.minimum(corners, _LAST_KNOT)]))


@compiling.jit
def profile(population: Population, knots: Array) -> Profile:
    mass, rewards, weights, variances = in_float64(population)
    size, positions = len(knots), weights.shape[1]
    left = compiling.materialise(_interval_of(weights, knots))
    along = (weights - knots[left]) / (knots[left + 1] - knots[left])
    shares = jnp.stack([1 - along, along], -1)  # Of the knots on either side.

    # A position with itself touches only neighbouring knots.
    mean, square = mass[:, None] * rewards, mass[:, None] * (rewards**2 + variances)
    terms = mean * (1 - along), mean * along, square * (1 - along) ** 2, square * along**2, square * along * (1 - along)
    below, above, below_square, above_square, between = jnp.zeros((size, 5)).at[left].add(jnp.stack(terms, -1)).T
    first = below + jnp.roll(above, 1)
    half = jnp.diag(below_square + jnp.roll(above_square, 1)) / 2 + jnp.diag(between[:-1], 1)
    if positions == 1:
        return Profile(knots, first, half + half.T)

    def add_pair(sums: Array, pair: Array) -> tuple[Array, None]:
        j, k = pair
        moment = mean[:, j] * rewards[:, k]
        products = moment[:, None, None] * shares[:, j, :, None] * shares[:, k, None, :]
        return sums.at[left[:, j] * size + left[:, k]].add(products.reshape(-1, 4)), None

    pairs = jnp.asarray(np.column_stack(np.triu_indices(positions, 1)))
    sums = lax.scan(add_pair, jnp.zeros((size * size, 4)), pairs)[0].reshape(size, size, 2, 2)
    half += sum(jnp.roll(sums[..., a, b], (a, b), (0, 1)) for a in (0, 1) for b in (0, 1))
    return Profile(knots, first, half + half.T)


def _interval_of(weights: Array, knots: Array) -> Array:
    """The last knot at or below each weight. Bisection without branches is several times faster than `searchsorted`."""
    levels = (len(knots) - 1).bit_length()
    padded = jnp.pad(knots[:-1], (0, 2**levels - len(knots) + 1), constant_values=jnp.inf)

    def descend(level: Array, left: Array) -> Array:
        right = left + (2 ** (levels - 1) >> level).astype(np.int32)
        return jnp.where(
            padded.at[right].get(mode="promise_in_bounds", wrap_negative_indices=False) <= weights, right, left
        )

    return lax.fori_loop(0, levels, descend, jnp.zeros(weights.shape, np.int32))
