"""SLOPE (Su et al. 2020): choose cIPS's cap by Lepski's method, as the Open Bandit Pipeline does."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import stdtrit

from dcips_jax.estimators.arrays import sum_blocks
from dcips_jax.estimators.intervals import Estimate

CANDIDATES = (1.0, 2.0, 5.0, 10.0, 50.0, 100.0, np.inf)
MAX_CANDIDATES = 64
_REDRAWS = 64


def slope(rewards: Array, weights: Array, candidates: Array, z: ArrayLike) -> Estimate:
    """cIPS at SLOPE's cap, for a (rounds, positions) log.

    The choice is discrete, so its noise comes from repeating it on normal redraws of the candidates'
    estimates.
    """

    def block(rewards: Array, weights: Array) -> tuple[Array, Array]:
        terms = (rewards[None] * jnp.minimum(weights[None], candidates[:, None, None])).sum(-1)
        return terms.sum(1), terms @ terms.T

    rounds, count = len(rewards), len(candidates)
    first, second = sum_blocks(block, rewards, weights)
    means = first / rounds
    covariance = (second / rounds - jnp.outer(means, means)) / (rounds - 1 or np.nan)
    errors = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    widths = float(stdtrit(max(rounds - 1, 1), 0.9)) * jnp.nan_to_num(errors)

    # Rank from widest to narrowest; of equally wide candidates the later one comes first.
    index = jnp.arange(count)
    tied = (widths[None] == widths[:, None]) & (index[None] > index[:, None])
    earlier = (widths[None] > widths[:, None]) | tied
    rank, allowance = earlier.sum(1), widths[:, None] + (6**0.5 - 1) * widths[None]

    def choose(estimates: Array) -> Array:
        clash = (earlier & (jnp.abs(estimates[:, None] - estimates[None]) > allowance)).any(1)
        return rank == jnp.where(clash, rank, count).min() - 1

    chosen = choose(means)
    jitter = 1e-9 * errors**2 + jnp.finfo(errors.dtype).tiny
    root = jnp.nan_to_num(jnp.linalg.cholesky(covariance + jnp.diag(jitter)))
    redrawn = means[None] + np.random.RandomState(0).standard_normal((_REDRAWS, count)) @ root.T
    spread = (jax.vmap(choose)(redrawn) * redrawn).sum(1).std(ddof=1)
    value, reach = chosen @ means, z * jnp.maximum(spread, chosen @ errors)
    return Estimate(value, value - reach, value + reach, jnp.where(chosen, candidates, 0).sum(), jnp.inf)
