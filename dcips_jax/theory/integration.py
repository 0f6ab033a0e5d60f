"""Policy values from replicates of a population, with errors that do not depend on the rewards' origin.

The weight is a control variate of expectation 1, so E[r w] - b (E[w] - 1) is the target's value for any baseline b.
The b of least variance, Cov(r w, w) / Var(w), moves with the rewards' origin, so the estimate moves by just as much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcips_jax.backend import compiling
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import Population

_ROUNDING = 1e-6  # Relative, of a mean of float32 numbers.
_SIGNIFICANT = 6.0  # Standard errors. By chance, 16 replicates are this far off once in 40,000 times.


class Means(NamedTuple):
    """Expectations under the logging policy. Each is (positions,), or (replicates, positions) once stacked."""

    reward: AnyArray  # E[r]
    weight: AnyArray  # E[w]
    weighted_reward: AnyArray  # E[r w]
    square_weight: AnyArray  # E[w^2]
    square_weighted_reward: AnyArray  # E[r w^2]


class Replicate(NamedTuple):
    """What is kept of one replicate of a population. The extremes are scalars, or (replicates,) once stacked."""

    means: Means
    least_weight: AnyArray
    greatest_weight: AnyArray
    least_reward: AnyArray
    greatest_reward: AnyArray


def in_float64(population: Population) -> Population:
    return jax.tree.map(lambda column: column.astype(jnp.float64), population)


def as_replicate(population: Population) -> Replicate:
    """The means and extremes of a population whose columns are (rounds, positions). NumPy stays NumPy."""
    mass, rewards, weights, _ = in_float64(population)

    def mean(values: AnyArray) -> AnyArray:
        return (mass[:, None] * values).sum(0)  # A matrix product would store its float64 factors first.

    means = Means(
        reward=mean(rewards),
        weight=mean(weights),
        weighted_reward=mean(rewards * weights),
        square_weight=mean(weights**2),
        square_weighted_reward=mean(rewards * weights**2),
    )
    return Replicate(
        means=means,
        least_weight=population.weights.min().astype(jnp.float64),
        greatest_weight=population.weights.max().astype(jnp.float64),
        least_reward=population.rewards.min().astype(jnp.float64),
        greatest_reward=population.rewards.max().astype(jnp.float64),
    )


reduce_replicate = compiling.jit(as_replicate, sums=True, options=(compiling.LIGHT_OPTIMISATION,))


def reward_deviation(population: Population) -> float:
    """The standard deviation of a round's reward."""
    mass, rewards, _, variances = population
    totals = rewards.sum(1, dtype=float)
    mean = np.average(totals, weights=mass)
    return float(np.sqrt(np.average((totals - mean) ** 2 + variances.sum(1), weights=mass)))


def study_error(replicates: Means, deviation: float, rounds: float) -> float:
    """The error that a study of so many rounds in all gives to an estimator's bias.

    That is taken to be s / sqrt(rounds), for the rewards' standard `deviation` s, as for the logging policy's own mean.
    It is less where half of the error of IPS, which is about s sqrt(E[w^2] / rounds), is less.
    """
    share = min(float(np.sqrt(replicates.square_weight.mean())) / 2, 1)
    return float(share * deviation / np.sqrt(rounds))


def mean_and_error(replicates: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mean over the first axis, and its standard error."""
    error = replicates.std(0, ddof=1) / len(replicates) ** 0.5
    return replicates.mean(0), error


def is_near(expected: AnyArray | float, found: AnyArray | float, error: AnyArray | float) -> np.ndarray:
    """Whether chance, of this standard error, and rounding can explain the difference."""
    return np.abs(found - expected) <= _SIGNIFICANT * error + _ROUNDING * np.abs(expected)


def could_be(expected: float, replicates: AnyArray) -> np.ndarray:
    """For each column of (replicates, ...), whether `expected` could be the expectation of the replicates' means.

    A long upper tail inflates the standard error, but it leaves most replicates below the expectation, never all above.
    """
    mean, error = mean_and_error(replicates)
    are_all_above = replicates.min(0) > expected + _ROUNDING * abs(expected)
    return is_near(expected, mean, error) & ~are_all_above


def logging_value(replicates: Means) -> tuple[float, float]:
    """E[r], summed over positions, and its standard error."""
    value, error = mean_and_error(replicates.reward.sum(1))
    return float(value), float(error)


def target_value(replicates: Means) -> tuple[float, float]:
    """E[r w] - b (E[w] - 1), summed over positions, and its standard error.

    The error is the jackknife's, which counts the baseline's noise too: sqrt(B - 1) times the standard deviation of
    the B values that each leave one replicate out. A position whose mean weight is plainly not 1, as where short lists
    are padded, keeps its plain E[r w].
    """
    # A population that sums over actions has a mean weight of 1 already.
    has_noise = np.abs(replicates.weight - 1).max(0) > _ROUNDING
    is_corrected = could_be(1, replicates.weight) & has_noise

    def estimate(means: Means) -> AnyArray:
        correction = np.where(is_corrected, _baseline(means) * (means.weight - 1), 0)
        return (means.weighted_reward - correction).sum(-1)

    others = len(replicates.weight) - 1
    of_all = Means._make(column.mean(0) for column in replicates)
    without_one = Means._make((column.sum(0) - column) / others for column in replicates)
    return float(estimate(of_all)), float(estimate(without_one).std() * others**0.5)


def policy_values(replicates: Means, values: AnyArray | None) -> list[tuple[float, float]]:
    """The target's value and the logging policy's, each with its error. Any `Simulator.values` are the better."""
    if values is None:
        return [target_value(replicates), logging_value(replicates)]
    return [(float(value), float(error)) for value, error in zip(*mean_and_error(values), strict=True)]


def _baseline(means: Means) -> np.ndarray:
    """Cov(r w, w) / Var(w) at each position, or E[r] where the weights are constant."""
    variance = means.square_weight - means.weight**2
    covariance = means.square_weighted_reward - means.weighted_reward * means.weight
    return np.divide(covariance, variance, out=np.array(means.reward), where=variance > _ROUNDING**2)
