"""Policy values from batches of a population, with errors that do not depend on the rewards' origin.

The weights have expectation 1, so E[r w] - b (E[w] - 1) is the target's value for any baseline b. The baseline of
least variance, Cov(r w, w) / Var(w), moves with the rewards' origin, and so the estimate moves by just as much.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling
from dcips_jax.environments import Population

Numbers = Array | np.ndarray

_ROUNDING = 1e-6  # Relative, of a mean of float32 numbers.
_SIGNIFICANT = 6.0  # Standard errors. By chance, 16 batches are this far off once in 40,000 times.


class Means(NamedTuple):
    """Expectations under the logging policy. Each is (positions,), or (batches, positions) once stacked."""

    reward: Numbers
    weight: Numbers
    weighted_reward: Numbers
    square_weight: Numbers
    square_weighted_reward: Numbers  # E[r w^2]

    def pooled(self, batches: np.ndarray) -> Self:
        return jax.tree.map(lambda column: column[batches].mean(0), self)


class Batch(NamedTuple):
    means: Means
    least_weight: Numbers
    least_reward: Numbers
    greatest_reward: Numbers


def in_float64(population: Population) -> Population:
    return Population(*(column.astype(jnp.float64) for column in population))


@compiling.jit
def reduce_batch(population: Population) -> Batch:
    mass, rewards, weights, _ = in_float64(population)

    means = Means(
        reward=mass @ rewards,
        weight=mass @ weights,
        weighted_reward=mass @ (rewards * weights),
        square_weight=mass @ weights**2,
        square_weighted_reward=mass @ (rewards * weights**2),
    )
    return Batch(means, weights.min(), rewards.min(), rewards.max())


def mean_and_error(batches: Numbers) -> tuple[Numbers, Numbers]:
    return batches.mean(0), batches.std(0, ddof=1) / len(batches) ** 0.5


def is_near(expected: float, found: Numbers | float, error: Numbers | float) -> np.ndarray:
    """Whether chance, of this standard error, and rounding can explain the difference."""
    return np.abs(found - expected) <= _SIGNIFICANT * error + _ROUNDING * abs(expected)


def could_be(expected: float, batches: Numbers) -> np.ndarray:
    """For each column, whether `expected` could be the expectation of the batches' means.

    A long upper tail inflates the standard error, but it leaves most batches below the expectation, never all above.
    """
    are_all_above = batches.min(0) > expected + _ROUNDING * abs(expected)
    return is_near(expected, *mean_and_error(batches)) & ~are_all_above


def target_value(batches: Means) -> tuple[float, float]:
    """The value, and its standard error by the jackknife over batches, which counts the baseline's noise too.

    A position whose mean weight is plainly not 1, as where short lists are padded, keeps its plain E[r w].
    """
    # A population that sums over actions has a mean weight of 1 already.
    has_noise = np.abs(batches.weight - 1).max(0) > _ROUNDING
    corrected = could_be(1, batches.weight) & has_noise

    def estimate(chosen: np.ndarray) -> float:
        means = batches.pooled(chosen)
        variance = means.square_weight - means.weight**2
        covariance = means.square_weighted_reward - means.weighted_reward * means.weight
        baseline = np.divide(covariance, variance, out=np.array(means.reward), where=variance > _ROUNDING**2)
        return float((means.weighted_reward - np.where(corrected, baseline * (means.weight - 1), 0)).sum())

    numbers = np.arange(len(batches.weight))
    without_one = np.array([estimate(numbers != left_out) for left_out in numbers])
    return estimate(numbers), float(without_one.std() * (len(numbers) - 1) ** 0.5)
