"""A population in outline: some dozens of strata, or kinds of round, common and rare, with their probabilities.

Rounds are of one kind if their weights, and their rewards, are of about the same size. An outline is in NumPy.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jax import lax

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import Population

# A large replicate keeps every 61st round, and the extreme ones. A power of two would follow a Sobol pattern.
_MOST_UNTHINNED = 2**15
_STRIDE = 61
_EXTREME_SHARE = 0.003

# Weights below the first are all of one size, and so are rewards below the second times a typical reward.
_LEAST_WEIGHT = 2.0**-8
_LEAST_REWARD = 2.0**-2
_ROUNDING = 1e-3  # Relative, of a reward that is found from its mean and its variance in float32.
_REWARD_KEYS = 128  # More than the bands that a float64 can have, of both signs.


class Outline(NamedTuple):
    """Kinds of round, each with one round that stands for it."""

    mass: np.ndarray  # (kinds,): the probability that a round is of this kind.
    rewards: np.ndarray  # (kinds, positions), as are the weights.
    weights: np.ndarray

    @classmethod
    def of_replicate(cls, population: Population) -> Self:
        population = Population._make(map(np.asarray, population))
        if len(population.mass) > _MOST_UNTHINNED:
            population = thinned(population)
        return cls.of_rounds(population)

    @classmethod
    def of_rounds(cls, population: Population) -> Self:
        """A population has each reward's mean and variance. Here it is 0 or one other value, as a click is."""
        mass, means, weights, variances = (np.asarray(column, float) for column in population)
        square_means = (means**2).sum(1)
        mean_squares = square_means + variances.sum(1)
        chance = np.divide(square_means, mean_squares, out=np.ones_like(mass), where=square_means > 0)

        rewards = means / chance[:, None]
        if np.allclose(rewards, rewards.round(), rtol=_ROUNDING, atol=0):
            rewards = rewards.round()

        rewarded = cls(mass=mass * chance, rewards=rewards, weights=weights)
        unrewarded = cls(mass=mass * (1 - chance), rewards=np.zeros_like(means), weights=weights)
        return cls.join([rewarded, unrewarded]).condensed()

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls._make(np.concatenate(column) for column in zip(*parts, strict=True))

    def take(self, chosen: np.ndarray) -> Self:
        """Some of the kinds, by their indices or by a mask."""
        return self._replace(mass=self.mass[chosen], rewards=self.rewards[chosen], weights=self.weights[chosen])

    def scaled(self, mass: float = 1.0, rewards: float = 1.0, weights: float = 1.0) -> Self:
        return self._replace(mass=self.mass * mass, rewards=self.rewards * rewards, weights=self.weights * weights)

    @property
    def sizes(self) -> np.ndarray:
        """The sum of |r| w over each round's positions."""
        return (np.abs(self.rewards) * np.maximum(self.weights, _LEAST_WEIGHT)).sum(1)

    def condensed(self) -> Self:
        """Merge the rounds of each kind. That keeps their mass, and the mean squares of their weights and sizes."""
        rounds = self.take(self.mass > 0)
        sizes = rounds.sizes
        largest_weights = np.maximum(rounds.weights.max(1), _LEAST_WEIGHT)
        reward_sizes = sizes / largest_weights

        reward_bands = _band(np.maximum(reward_sizes / _typical(reward_sizes, rounds.mass) / _LEAST_REWARD, 1))
        reward_keys = np.sign(rounds.rewards.sum(1)) * (1 + reward_bands)
        keys = _REWARD_KEYS * _band(largest_weights) + reward_keys
        # NumPy sorts so narrow a type in linear time.
        _, examples, kinds = np.unique(keys.astype(np.int16), return_index=True, return_inverse=True)
        mass = np.bincount(kinds, rounds.mass)

        def to_root_mean_square(values: np.ndarray) -> np.ndarray:
            """The factor that takes each kind's example there."""
            root = np.sqrt(np.bincount(kinds, rounds.mass * values**2) / mass)
            return np.divide(root, values[examples], out=np.ones_like(root), where=values[examples] > 0)

        weight_factors = to_root_mean_square(largest_weights)
        size_factors = to_root_mean_square(sizes)
        if (rounds.rewards == rounds.rewards.round()).all():
            # Clicks stay whole, since an estimator may count them. The weights alone then give the size.
            weight_factors = np.where(sizes[examples] > 0, size_factors, weight_factors)

        rewards = rounds.rewards[examples] * (size_factors / weight_factors)[:, None]
        weights = rounds.weights[examples] * weight_factors[:, None]
        return self._replace(mass=mass, rewards=rewards, weights=weights)


def _band(values: np.ndarray) -> np.ndarray:
    """Number the sizes of positive values. A band spans a factor of 1.6 near 1, of 3 near 1,000, and of 5 near 10^6."""
    octaves = np.log2(values)
    return np.round(12 * np.sign(octaves) * np.log1p(np.abs(octaves) / 8))


def _typical(sizes: np.ndarray, mass: np.ndarray) -> float:
    """E[x^2] / E[x], which zeros do not move."""
    mean = (mass * sizes).sum()
    return (mass * sizes**2).sum() / mean if mean > 0 else 1.0


def thinned(population: Population) -> Population:
    """Its extreme rounds, and some of the ordinary ones, which each stand for several. NumPy stays NumPy.

    So that the shapes are fixed, a round may be listed again with no mass.
    """
    xp = numerics.namespace(population)
    rounds = len(population.mass)
    count = max(round(_EXTREME_SHARE * rounds), 1)
    weights = population.weights.max(1)
    rewards = xp.abs(population.rewards).max(1)

    heaviest = _largest(weights, count)
    richest = _largest(rewards, count)
    kept = xp.concatenate([heaviest, richest, np.arange(0, rounds, _STRIDE, dtype=np.int32)])
    is_heavy = weights[kept] > weights[heaviest].min()
    is_rich = ~is_heavy & (rewards[kept] > rewards[richest].min())
    is_ordinary = ~is_heavy & ~is_rich

    stands_for = xp.concatenate([is_heavy[:count], is_rich[count : 2 * count], _STRIDE * is_ordinary[2 * count :]])
    some = Population._make(column[kept] for column in population)
    return some._replace(mass=some.mass * stands_for)


def _largest(values: AnyArray, count: int) -> AnyArray:
    """The places of so many largest values. Of those that tie for the last, one may stand for all."""
    if not numerics.is_known(values):
        _, places = lax.top_k(values, count)
        return places

    last = np.partition(values, -count)[-count]  # This is several times as quick as `argpartition`.
    above = np.flatnonzero(values > last)
    return np.pad(above, (0, count - len(above)), constant_values=np.argmax(values == last))
