"""The linear contextual bandit of Lichtenberg et al. (2023)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from dcips_jax.environments import draws
from dcips_jax.environments.base import MAX_WEIGHT, Model, Population, TracedEnvironment
from dcips_jax.errors import InputError, check_choice, check_integer, check_number

MAX_ACTIONS = 1000
_LARGEST = 1e12  # Products of two parameters stay finite in float32.
_VECTORS = ("logging_weights", "target_weights", "reward_weights")


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearBandit(TracedEnvironment, kind="linear"):
    """Softmax policies on noisy one-hot action features. The defaults are the paper's setting.

    Each round, action j has features `one_hot(j) + feature_noise * normal`. A policy plays the softmax
    of `sharpness * features @ weights`; `target_sharpness=inf` is the greedy policy. With
    `score = features @ reward_weights - reward_threshold`, a "binary" reward is `score > 0` and a
    "continuous" one is `max(score, 0)`.

    >>> rewards, weights = LinearBandit(actions=3).sample(jax.random.key(0), 5)
    >>> rewards.shape, weights.shape
    ((5,), (5,))
    """

    actions: int | None = None
    logging_weights: Sequence[float] | None = None
    target_weights: Sequence[float] | None = None
    reward_weights: Sequence[float] | None = None
    feature_noise: float = 1.0
    reward_threshold: float = 0.0
    logging_sharpness: float = 1.0
    target_sharpness: float = 1.0
    reward: str = "binary"

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {name: _vector(name, vector) for name in _VECTORS if (vector := getattr(self, name)) is not None}
        sizes = {name: len(vector) for name, vector in given.items()}
        if self.actions is not None:
            sizes["actions"] = self.actions
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise InputError(f"The lengths differ: {listed}. Give each vector one weight per action.")
        actions = check_integer("The number of actions", next(iter(sizes.values()), 8), 2, MAX_ACTIONS)
        rising = tuple((j + 1) / (actions + 1) for j in range(actions))
        defaults = rising, rising[::-1], tuple(0.5 * (j in (1, 3)) for j in range(actions))
        self._set(
            **dict(zip(_VECTORS, defaults, strict=True)) | given,
            actions=actions,
            feature_noise=check_number("feature_noise", self.feature_noise, 0, _LARGEST),
            reward_threshold=check_number("reward_threshold", self.reward_threshold, -_LARGEST, _LARGEST),
            logging_sharpness=check_number("logging_sharpness", self.logging_sharpness, 0, _LARGEST),
            target_sharpness=check_number("target_sharpness", self.target_sharpness, 0, np.inf),
            reward=check_choice("reward", self.reward, ("binary", "continuous")),
        )

    @functools.cached_property
    def _model(self) -> Model:
        vectors = np.array([getattr(self, name) for name in _VECTORS])
        # QR gives a triangular root of the scores' covariance even where Cholesky would fail.
        root = np.linalg.qr(np.pad(vectors.T, ((0, 1), (0, 0)))).R.T * self.feature_noise
        means = vectors - [[0], [0], [self.reward_threshold]]
        sharpness = np.minimum([self.logging_sharpness, self.target_sharpness], 1e30)
        means, root, sharpness = (x.astype(np.float32) for x in (means, root, sharpness))
        return _LinearModel(means, root, sharpness, continuous=self.reward == "continuous")


def _vector(name: str, values: Any) -> tuple[float, ...]:
    if np.ndim(np.asarray(values, object)) != 1:
        raise InputError(f"{name} is {values!r}; give a list with one number per action.")
    return tuple(
        check_number(f"An entry of {name}", x, -_LARGEST, _LARGEST) for x in np.asarray(values, object).tolist()
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LinearModel:
    """Draws the three projections of the features that matter, never the features themselves.

    Arrays are (actions, rounds). Passes over actions are scans: each step is one vector operation, and
    the loop stops XLA from recomputing the normal draws inside every consumer.
    """

    means: np.ndarray  # (3, actions): logging, target and reward score.
    root: np.ndarray  # (3, 3), lower triangular.
    sharpness: np.ndarray  # (2,): logging, target.
    continuous: bool = dataclasses.field(metadata={"static": True})

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        first, second = draws.word_pairs(key, (self.means.shape[1] + 1, rounds))
        logging, target, score = self._scores(first[:-1], second[:-1])
        (logging_total, target_total), (logging, target) = self._exponentiate(logging, target)
        level = draws.uniform(second[-1]) * logging_total

        def advance(state: Any, action: Any) -> tuple[Any, None]:
            reached, *chosen = state
            chosen = [jnp.where(reached <= level, new, old) for new, old in zip(action, chosen, strict=True)]
            return (reached + action[0], *chosen), None

        start = (jnp.zeros_like(level),) * 4
        (_, logging, target, score), _ = lax.scan(advance, start, (logging, target, score))
        weights = jnp.minimum(target * logging_total / (logging * target_total), MAX_WEIGHT)
        score += self.root[2, 2] * draws.normal(first[-1])
        return jnp.maximum(score, 0) if self.continuous else (score > 0).astype(jnp.float32), weights

    def population(self, key: Array, size: int) -> Population:
        """Every action in quasi-random contexts, with the reward integrated in closed form."""
        actions = self.means.shape[1]
        log2_contexts = max(size // actions, 2).bit_length() - 1
        words = draws.sobol_words(key, 2 * actions, log2_contexts)
        logging, target, score = self._scores(words[:actions], words[actions:])
        (logging_total, target_total), (logging, target) = self._exponentiate(logging, target)
        target /= target_total[None]
        # Where the logging probability underflows, mass * weight is still the target probability.
        mass = jnp.maximum(jnp.maximum(logging / logging_total[None], target / MAX_WEIGHT), 1 / MAX_WEIGHT)
        spread = jnp.abs(self.root[2, 2])
        z = jnp.clip(jnp.where(spread > 0, score / spread, jnp.where(score > 0, 40, -40)), -40, 40)
        mean = square = lax.erfc(-z * np.float32(np.sqrt(0.5))) / 2
        if self.continuous:
            bend = spread * norm.pdf(z)
            mean, square = score * mean + bend, (score**2 + spread**2) * mean + score * bend
        columns = mass / 2**log2_contexts, mean, target / mass, jnp.maximum(square - mean**2, 0)
        return Population(*(column.ravel() for column in columns))

    def _scores(self, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """Both policies' scores, and the reward score's expectation given them."""
        a, b, means, root = draws.normal(first), draws.normal(second), self.means[..., None], self.root
        return (
            means[0] + root[0, 0] * a,
            means[1] + root[1, 0] * a + root[1, 1] * b,
            means[2] + root[2, 0] * a + root[2, 1] * b,
        )

    def _exponentiate(self, *scores: Array) -> tuple[Any, Any]:
        """Softmax denominators and numerators of both policies, safe from overflow."""

        def highest(peaks: Any, action: Any) -> tuple[Any, None]:
            return jax.tree.map(jnp.maximum, peaks, action), None

        def add(totals: Any, action: Any) -> tuple[Any, Any]:
            terms = tuple(jnp.exp(self.sharpness[i] * (action[i] - peaks[i])) for i in range(2))
            return jax.tree.map(jnp.add, totals, terms), terms

        zeros = jnp.zeros_like(scores[0][0])
        peaks, _ = lax.scan(highest, (zeros - jnp.inf,) * 2, scores)
        return lax.scan(add, (zeros,) * 2, scores)
