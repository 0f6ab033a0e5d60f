"""What the search minimises. A point is (log U, log L); the population enters as a `Profile`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.estimators.clipping import clip
from dcips_jax.estimators.soft import soft_clip
from dcips_jax.theory.profile import Profile, make_knots, profile
from dcips_jax.theory.values import Sample

OBJECTIVES = ("bias", "mse", "joint")
LIMIT = 1e6  # The search keeps both constants in [1, LIMIT].
LOG_LIMIT = np.log(LIMIT)

# Half a percent apart near w = 1, and wider towards 1e-6 and 1e6.
_KNOTS = make_knots(np.exp(np.sinh(np.linspace(-1, 1, 513) * np.arcsinh(4 * LOG_LIMIT)) / 4))


def training_problem(sample: Sample, rounds: int, value: float) -> "Problem":
    """Millions of draws reduced once, so that a step of the search costs the same for any sample size."""
    batches = list(sample.map(profile, _KNOTS))
    first, second = (np.mean([getattr(batch, name) for batch in batches], 0) for name in ("first", "second"))
    offset = _KNOTS @ first - value if sample.flawed else 0
    return Problem(Profile._make([_KNOTS, first, second]), np.float64(rounds), np.float64(offset))


class Problem(NamedTuple):
    sample: Profile
    rounds: Any
    offset: Any  # The bias of IPS, which is zero unless the log is flawed.

    def bias(self, clipped: Array) -> Array:
        return (clipped - self.sample.knots) @ self.sample.first + self.offset

    def mse(self, clipped: Array) -> Array:
        variance = clipped @ self.sample.second @ clipped - (clipped @ self.sample.first) ** 2
        return self.bias(clipped) ** 2 + jnp.maximum(variance, 0) / self.rounds

    def loss(self, clipped: Array, objective: str) -> Array:
        """Squared bias in units of the logged rewards, or log MSE: neither depends on the rewards' unit."""
        if objective == "bias":
            return (self.bias(clipped) / (jnp.abs(self.sample.first).sum() + 1e-100)) ** 2
        return jnp.log(self.mse(clipped) + 1e-300)

    def hard(self, upper: Array, lower: Array) -> Array:
        return clip(self.sample.knots, upper, lower)

    def soft(self, upper: Array, lower: Array, temperature: Array, variant: str) -> Array:
        return soft_clip(self.sample.knots, upper, lower, temperature, variant)
