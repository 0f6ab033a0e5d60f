"""The linear bandit's features, drawn after the three projections of them that its simulator has drawn.

An action's features are one_hot + feature_noise * g, for a standard normal vector g. Its three scores see only
z = frame.T @ g, where the frame's three columns are orthonormal. Given z, g is therefore

    fresh + frame @ (z - frame.T @ fresh)

for a new standard normal vector `fresh`, whose own projections this replaces by z.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, numerics, threefry
from dcips_jax.environments import draws
from dcips_jax.errors import InputError

_MOST_EAGER_FEATURES = 2**27


class LinearFeatures(NamedTuple):
    """What it takes to go from the normals behind an action's scores back to its features."""

    frame: Array  # (actions + 1, 3). The spare row makes room for three columns, even with two actions.
    noise: Array  # The features' standard deviation.

    #: Zero. Its gradient in the weight vectors is NaN where `gradients.py` holds the frame still, since the whole
    #: log's would then lack terms.
    guard: Array

    def draw(self, key: Array, projections: Array) -> Array:
        """Every action's features, shaped (rounds, actions, features), from its z, shaped (rounds, actions, 3)."""
        rounds, actions, _ = projections.shape
        if numerics.is_known(projections) and rounds * actions**2 > _MOST_EAGER_FEATURES:
            raise InputError(
                f"{rounds:,} rounds x {actions:,} actions x {actions:,} features is past the limit of "
                f"{_MOST_EAGER_FEATURES:,}. Draw fewer rounds, or use jax.jit, which leaves out what you do not read."
            )

        # Each action of each round is a column, since a CPU is slow along a short last axis.
        fresh = compiling.materialise(draws.normal(threefry.bits(key, (actions + 1, actions * rounds))))
        wanted = projections.T.reshape(3, actions * rounds)
        correction = wanted - numerics.exact_dot(self.frame.T, fresh)
        columns = fresh + numerics.exact_dot(self.frame, correction)
        normals = columns.reshape(actions + 1, actions, rounds).T

        one_hot = jnp.eye(actions, dtype=np.float32)[None]
        return one_hot + self.noise * normals[..., :actions] + self.guard
