"""How well the logging policy covers the target, judged from a (rounds, positions) log's weights."""

import jax.numpy as jnp
from jax import Array

from dcips_jax.estimators.arrays import ratio

MIN_EFFECTIVE_SIZE = 30


def effective_sample_size(weights: Array) -> Array:
    """Kish's (sum w)^2 / sum w^2, at the worst position."""
    return ratio(weights.sum(0) ** 2, (weights**2).sum(0)).min()


def mean_weight_gaps(weights: Array) -> Array:
    """Each position's mean weight less 1, where that exceeds both 0.02 and four standard errors; else 0."""
    gaps = weights.mean(0) - 1
    return jnp.where(jnp.abs(gaps) > jnp.maximum(4 * weights.std(0) / len(weights) ** 0.5, 0.02), gaps, 0)


def poor_overlap(weights: Array) -> Array:
    """Few effective rounds, or over a tenth of the target's probability missing from the log."""
    return (effective_sample_size(weights) < MIN_EFFECTIVE_SIZE) | (mean_weight_gaps(weights).min() < -0.1)
