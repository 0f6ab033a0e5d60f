"""Population bias, variance and MSE of dcIPS: as a differentiable function, and on a grid with their errors.

Let c(w) be the clipped weight, and let a round's term T be the sum of r c(w) over its positions. On a log of n rounds,

    bias = E[T] - the target's value,    variance = Var(T) / n,    mse = bias^2 + variance.

Unless the log is flawed, the target's value is E[r w], so the bias is E[r (c(w) - w)].
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend import compiling, numerics
from dcips_jax.environments import Environment, Population, draws, streams, summing
from dcips_jax.environments.base import check_environment
from dcips_jax.environments.built_in import steering_values
from dcips_jax.environments.flaws import NO_FLAWS, flawed_value
from dcips_jax.environments.gradients import with_unknown_slope
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, check_integer
from dcips_jax.estimators.arrays import as_constant
from dcips_jax.estimators.clipping import clip
from dcips_jax.estimators.soft import soft_clip
from dcips_jax.theory.profile import Profile, make_knots, profile
from dcips_jax.theory.values import Sample

_MAX_SIZE = 2**28


class Moments(NamedTuple):
    """An estimator's error on a log of the environment's length.

    Attributes:
        bias: Its mean, less the target policy's value.
        variance: Its variance.
        mse: Its mean squared error, `bias**2 + variance`.
    """

    bias: Array
    variance: Array
    mse: Array


class ReplicateMoments(NamedTuple):
    """The moments in each replicate. Each is (replicates, uppers, lowers), or (replicates, uppers) if paired."""

    bias: np.ndarray
    variance: np.ndarray
    upper_bias: np.ndarray
    lower_bias: np.ndarray


def dcips_moments(
    key: Array,
    environment: Environment,
    upper: ArrayLike,
    lower: ArrayLike,
    temperature: ArrayLike | None = None,
    size: int = 2**17,
) -> Moments:
    """Integrate the bias, variance and MSE of dcIPS on a log of the environment, with no repetitions.

    With c(w) for the clipped weight, the bias is E[r c(w)] less the target's value, and the variance is
    Var(r c(w)) / `environment.rounds`. It is a pure function, differentiable in the constants and in the environment.
    A gradient that is known to be invalid is NaN; the manual's Method page says which those are.

    Args:
        key: A JAX random key.
        environment: What draws the rounds, which must be independent.
        upper: The constant U, a scalar. Weights are capped at U, and `inf` switches the cap off.
        lower: The constant L, a scalar. Weights are floored at 1 / L, and `inf` switches the floor off.
        temperature: If it is given, the clip is `soft_clip` at this temperature.
        size: About how many weights of the population to integrate over. A log of your own that is summed over its
            actions has this many rounds.

    Returns:
        A named tuple of the scalars `bias`, `variance` and `mse`.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> moments = dc.dcips_moments(jax.random.key(0), dc.LinearBandit(), upper=2, lower=2)
        >>> round(float(moments.bias), 2)
        -0.16
    """
    check_environment(environment, "dcips_moments(key, environment, upper, lower)")
    sampler = Sampler.of(environment, seed=0)
    if not sampler.is_independent:
        raise InputError("Population moments need independent rounds; for repeated users, use simulate.")
    key = draws.key_words(key)
    size = check_integer("size", size, 2, _MAX_SIZE)

    mass, rewards, weights, reward_variances = _population(sampler, key, size)
    if sampler.flaws.spoil_logs or not sampler.simulator.sums_over_actions():
        rewards = with_unknown_slope(rewards, steering_values(environment))

    if temperature is None:
        clipped = clip(weights, as_constant("upper", upper, weights), as_constant("lower", lower, weights))
    else:
        clipped = soft_clip(weights, upper, lower, temperature)

    terms = (rewards * clipped).sum(1)
    mean = numerics.exact_dot(mass, terms)
    if sampler.flaws.spoil_logs:
        bias = mean - _true_value(sampler, key, size)
    else:
        # One sum, where the difference of two would lose a small bias to float32 rounding.
        bias = numerics.exact_dot(mass, (rewards * (clipped - weights)).sum(1))

    # A population may hold expected rewards, around which the real ones vary too.
    between_rounds = (terms - mean) ** 2
    within_rounds = (reward_variances * clipped**2).sum(1)
    variance = numerics.exact_dot(mass, between_rounds + within_rounds) / environment.rounds
    return Moments(bias=bias, variance=variance, mse=bias**2 + variance)


def _population(sampler: Sampler, key: Array, size: int) -> Population:
    """A user's log is summed over its actions if it can be, so that a gradient sees the logging policy move."""
    if not sampler.flaws.spoil_logs and summing.summed_actions(sampler.simulator):
        return summing.with_variances(summing.tables_of(sampler.simulator, key, size))
    return streams.population(sampler.simulator, sampler.flaws, key, size)


def _true_value(sampler: Sampler, key: Array, size: int) -> Array:
    """The target's value in a flawed environment, from the population of its clean rounds."""
    clean = streams.population(sampler.simulator, NO_FLAWS, key, size)
    target = numerics.exact_dot(clean.mass, clean.rewards * clean.weights).sum()
    logging = numerics.exact_dot(clean.mass, clean.rewards).sum()
    return flawed_value(sampler.flaws, target, logging)


def replicate_moments(
    sample: Sample, rounds: int, value: float, upper: np.ndarray, lower: np.ndarray, paired: bool
) -> ReplicateMoments:
    """Integrate the moments of dcIPS over each replicate of the sample.

    Args:
        sample: The population.
        rounds: The length of a log.
        value: The target's true value. It is used only for a flawed log, whose IPS misses it.
        upper: Values of U, shaped (uppers,).
        lower: Values of L, shaped (lowers,).
        paired: Whether to pair the i-th U with the i-th L alone, and not with every L.
    """
    by_replicate = list(_stacked_moments(sample, rounds, value, upper, lower, paired))
    by_quantity = np.stack(by_replicate, axis=1)
    return ReplicateMoments._make(by_quantity)


def _stacked_moments(
    sample: Sample, rounds: int, value: float, upper: np.ndarray, lower: np.ndarray, paired: bool
) -> Iterator[np.ndarray]:
    """Yield an array for each replicate, whose first axis runs over the fields of `ReplicateMoments`."""
    knots = make_knots(np.concatenate([upper, 1 / lower]))
    value_if_flawed = value if sample.flawed else None

    def of_replicate(population: Population) -> np.ndarray:
        moments = np.asarray(_moments(profile(population, knots), upper, lower, float(rounds), value_if_flawed))
        if paired:
            return np.diagonal(moments, axis1=1, axis2=2)
        return moments

    return sample.map(of_replicate)


def grid_moments(
    sample: Sample, rounds: int, value: float, upper: np.ndarray, lower: np.ndarray, paired: bool = False
) -> dict[str, np.ndarray]:
    """By name, the mean over replicates of each quantity of `replicate_moments`, the MSE, and with `_se` their errors.

    Each is shaped (uppers, lowers), or (uppers,) if paired. `upper_bias` is the paper's Proposition 1, and
    `upper_bias + lower_bias` is its Proposition 2.

    The MSE is made of the mean bias. A mean of the replicates' own MSEs would count the noise of one replicate as bias.
    """
    # Welford's running mean and sums of products of deviations, so that the replicates need not be kept.
    mean = np.zeros(())
    scatter = np.zeros(())
    joint_scatter = np.zeros(())  # Of the bias and the variance.
    replicates = _stacked_moments(sample, rounds, value, upper, lower, paired)
    for count, moments in enumerate(replicates, 1):
        deviation = moments - mean
        mean = mean + deviation / count
        scatter = scatter + deviation * (moments - mean)
        joint_scatter = joint_scatter + deviation[0] * (moments[1] - mean[1])

    divisor = sample.replicates * (sample.replicates - 1)
    means = ReplicateMoments._make(mean)
    errors = ReplicateMoments._make(np.sqrt(scatter / divisor))

    # By the delta method, with the term of second order that is all there is where the bias is 0.
    through_bias = 4 * means.bias**2 * errors.bias**2 + 2 * errors.bias**4
    mse_variance = through_bias + 4 * means.bias * joint_scatter / divisor + errors.variance**2
    return {
        "bias": means.bias,
        "bias_se": errors.bias,
        "variance": means.variance,
        "variance_se": errors.variance,
        "mse": means.bias**2 + means.variance,
        "mse_se": np.sqrt(np.maximum(mse_variance, 0)),
        "upper_bias": means.upper_bias,
        "upper_bias_se": errors.upper_bias,
        "lower_bias": means.lower_bias,
        "lower_bias_se": errors.lower_bias,
    }


@compiling.jit
def _moments(reduced: Profile, upper: Array, lower: Array, rounds: Array, value: Array | None) -> Array:
    """The fields of `ReplicateMoments` in one replicate, shaped (4, uppers, lowers).

    The clip is min(w, U) + max(1 / L - w, 0). The first summand depends on U alone and the second on L alone, so
    only their product's mean needs the whole grid. The upper bias is E[r (min(w, U) - w)], and the lower bias is
    E[r max(1 / L - w, 0)].
    """
    knots, first, second = reduced
    capped = jnp.minimum(knots[None], upper[:, None])  # (uppers, knots)
    raised = jnp.maximum(1 / lower[:, None] - knots[None], 0)  # (lowers, knots)

    upper_bias = ((capped - knots[None]) @ first)[:, None]
    lower_bias = (raised @ first)[None]
    mean = (capped @ first)[:, None] + lower_bias

    capped_second = capped @ second
    capped_square = (capped_second * capped).sum(1)[:, None]
    cross_term = 2 * capped_second @ raised.T
    raised_square = ((raised @ second) * raised).sum(1)[None]
    square = capped_square + cross_term + raised_square

    variance = jnp.maximum(square - mean**2, 0) / rounds
    bias = upper_bias + lower_bias if value is None else mean - value
    return jnp.stack(jnp.broadcast_arrays(bias, variance, upper_bias, lower_bias))
