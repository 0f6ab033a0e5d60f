"""The linear contextual bandit of Lichtenberg et al. (2023)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from dcips_jax.backend import compiling, hardware, numerics, threefry
from dcips_jax.environments import draws, gradients
from dcips_jax.environments.base import Draw, Environment, Expected, Population, has_own_sampler
from dcips_jax.errors import InputError, check_choice, check_integer, check_number
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.inference.arithmetic import ratio

MAX_ACTIONS = 1000
GENERATORS = ("default", "fast")
_LARGEST = 1e12  # Products of two parameters stay finite in float32.
_VECTORS = ("logging_weights", "target_weights", "reward_weights")
_UNROLLED_ACTIONS = 12
_STEP_WIDTH = 1e-3  # A function of a score is a step if it rises within this share of the score's spread.


class Scores(NamedTuple):
    """The joint law of an action's three scores: logging, target and reward."""

    means: Any  # (3, actions)
    root: Any  # (3, 3): a lower triangular root of their covariance.
    sharpness: Any  # (2,): logging, target.
    #: (3, 3): the root above its diagonal, if the weight vectors are traced. It is zero, but its derivative may not be.
    above: Any = None


class Actions(NamedTuple):
    """One value for each action and round."""

    logging: Any
    target: Any
    score: Any  # The reward score's expectation, given what the policies saw.


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearBandit(Environment, kind="linear"):
    """Softmax policies on noisy one-hot action features. The defaults are the paper's setting.

    Each round, action j has features `one_hot(j) + feature_noise * normal`. A policy plays the softmax
    of `sharpness * features @ weights`; `target_sharpness=inf` is the greedy policy. With
    `score = features @ reward_weights - reward_threshold`, a "binary" reward is `score > 0` and a
    "continuous" one is `max(score, 0)`. `generator="fast"` draws other logs from the same distribution.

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
    generator: str = dataclasses.field(default="default", repr=False, metadata={"optional": True})

    drawing_fields = ("reward", "generator")

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {name: _vector(name, vector) for name in _VECTORS if (vector := getattr(self, name)) is not None}
        sizes = {name: len(vector) for name, vector in given.items()}
        if self.actions is not None:
            self._check_integer("actions", 0, 10**18)
            sizes["actions"] = self.actions
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise InputError(f"The lengths differ: {listed}. Give each vector one weight per action.")
        actions = check_integer("The number of actions", next(iter(sizes.values()), 8), 2, MAX_ACTIONS)
        rising = tuple((j + 1) / (actions + 1) for j in range(actions))
        defaults = rising, rising[::-1], tuple(0.5 * (j in (1, 3)) for j in range(actions))
        self._set(**dict(zip(_VECTORS, defaults, strict=True)) | given, actions=actions)
        self._check_number("feature_noise", 0, _LARGEST)
        self._check_number("reward_threshold", -_LARGEST, _LARGEST)
        self._check_number("logging_sharpness", 0, _LARGEST)
        self._check_number("target_sharpness", 0, np.inf)
        check_choice("reward", self.reward, ("binary", "continuous"))
        check_choice("generator", self.generator, GENERATORS)

    def make_tables(self) -> Scores:
        """Only three projections of the features matter, so the features themselves are never drawn."""
        vectors = [getattr(self, name) for name in _VECTORS]
        xp = numerics.namespace(vars(self))
        sharpness = xp.minimum(xp.stack([self.logging_sharpness, self.target_sharpness]), 1e30)
        root = gradients.triangular_root(_stack(vectors))

        # The draws stay where they are, so a gradient cannot see a step move across them.
        steps = self._steps(root, sharpness)
        vectors = [gradients.no_gradient_where(step, vector) for step, vector in zip(steps, vectors, strict=True)]
        threshold = gradients.no_gradient_where(steps[2], self.reward_threshold)
        noise = gradients.no_gradient_where(steps.any(), self.feature_noise)

        above = None
        if numerics.namespace(vectors) is jnp:
            root = gradients.differentiable_root(_stack(vectors), hold_frame=steps.any())
            above = (jnp.triu(root, 1) * noise).astype(np.float32)
        means = xp.asarray(_stack(vectors)) - xp.asarray([[0], [0], [1]]) * threshold
        return Scores(
            means=means.astype(np.float32),
            root=(root * noise).astype(np.float32),
            sharpness=sharpness.astype(np.float32),
            above=above,
        )

    def _steps(self, root: Array, sharpness: Array) -> Array:
        """Whether the logging policy, the target policy and the expected reward are steps in the scores drawn."""
        xp = numerics.namespace(vars(self))
        spreads = xp.linalg.norm(root, axis=1) * self.feature_noise
        greedy = _STEP_WIDTH * spreads[:2] * sharpness > 1
        certain = abs(root[2, 2]) * self.feature_noise < _STEP_WIDTH * spreads[2]
        return xp.append(greedy, certain & (self.reward == "binary"))

    def sample_details(self, key: Array, rounds: int) -> Draw:
        # One pair of words for each action's scores, and a last pair for the choice and the reward's noise.
        first, second = threefry.word_pairs(draws.key_words(key), (self._tables.means.shape[1] + 1, rounds))
        if self.generator == "fast":
            noise = draws.normal_pair(first[:-1], second[:-1])
        else:
            noise = draws.normal(first[:-1]), draws.normal(second[:-1])
        actions = self._actions(*compiling.materialise(noise))

        index, chosen, totals = _choose(actions, self._tables.sharpness, draws.uniform(second[-1]))
        weights = jnp.minimum(chosen.target * totals.logging / (chosen.logging * totals.target), MAX_WEIGHT)
        reward_noise = draws.normal(first[-1])
        score = chosen.score + self._tables.root[2, 2] * reward_noise
        if self._tables.above is not None:
            weights *= self._response(1, chosen.target / totals.target, reward_noise)
        # One complex output is one loop on a CPU, where two real ones would each repeat the work above.
        both = compiling.materialise(lax.complex(score, weights))
        rewards = jnp.maximum(both.real, 0) if self.reward == "continuous" else (both.real > 0).astype(jnp.float32)

        expected = None if self.model_quality is None else self._expected(actions, chosen)
        return Draw(rewards, both.imag, chosen.logging / totals.logging, expected, actions=index)

    def action_count(self) -> int | None:
        return None if has_own_sampler(self) else self._tables.means.shape[1]

    def sample_population(self, key: Array, size: int) -> Population:
        """Every action in quasi-random contexts, with the reward integrated in closed form."""
        count = self._tables.means.shape[1]
        log2_contexts = max(size // count, 2).bit_length() - 1
        noise = compiling.materialise(draws.normal(draws.sobol_words(key, 2 * count, log2_contexts)))
        actions = self._actions(noise[:count], noise[count:])
        logging, target = (_softmax(actions[side], self._tables.sharpness[side]) for side in range(2))

        mean, square = self._reward_moments(actions.score)
        share = 1 / 2**log2_contexts

        if self._tables.above is not None:
            # The policies now respond to the reward's noise, to first order. So let that noise be +1 or -1, and
            # give each half the reward's moments as they are linear in it (Stein's lemma).
            signs = jnp.array([1, -1], np.float32)[:, None, None]
            spread = jnp.broadcast_to(self._tables.root[2, 2], mean.shape)
            mean_slope, square_slope = lax.stop_gradient(jax.jvp(self._reward_moments, [actions.score], [spread])[1])
            mean = mean[None] + signs * mean_slope[None]
            square = square[None] + signs * square_slope[None]
            logging = logging[None] * self._response(0, logging[None], signs)
            target = target[None] * self._response(1, target[None], signs)
            share /= 2
            variances = square - mean**2  # One half's may be negative; only their sum is a variance.
        else:
            variances = jnp.maximum(square - mean**2, 0)

        # Where the logging probability underflows, mass * weight is still the target probability.
        mass = jnp.maximum(jnp.maximum(logging, target / MAX_WEIGHT), 1 / MAX_WEIGHT)
        return Population(*(column.ravel() for column in (mass * share, mean, target / mass, variances)))

    def _actions(self, first: Array, second: Array) -> Actions:
        means, root = self._tables.means[..., None], self._tables.root
        logging = means[0] + root[0, 0] * first
        if self._tables.above is not None:
            logging += self._tables.above[0, 1] * second
        return Actions(
            logging=logging,
            target=means[1] + root[1, 0] * first + root[1, 1] * second,
            score=means[2] + root[2, 0] * first + root[2, 1] * second,
        )

    def _response(self, policy: int, propensity: Array, reward_noise: Array) -> Array:
        """A factor of 1, with the derivative of a propensity as its score takes on the action's reward noise.

        The other actions' reward noise is independent of all that is logged, and so has no first-order effect.
        """
        change = self._tables.above[policy, 2] * reward_noise
        return 1 + self._tables.sharpness[policy] * change * (1 - propensity)

    def _reward_moments(self, score: Array) -> tuple[Array, Array]:
        """The mean and mean square of the reward, given its score's expectation."""
        spread = jnp.abs(self._tables.root[2, 2])
        z = jnp.clip(ratio(score, spread, jnp.where(score > 0, 40, -40)), -40, 40)
        chance = lax.erfc(-z * np.float32(np.sqrt(0.5))) / 2
        if self.reward == "binary":
            return chance, chance
        bend = spread * norm.pdf(z)
        return score * chance + bend, (score**2 + spread**2) * chance + score * bend

    def _expected(self, actions: Actions, chosen: Actions) -> Expected:
        each, target = self._reward_moments(actions.score)[0], _softmax(actions.target, self._tables.sharpness[1])
        return Expected(self._reward_moments(chosen.score)[0], (target * each).sum(0), each.mean(0))


def _vector(name: str, values: Any) -> Any:
    if numerics.namespace(values) is jnp and jnp.asarray(values).ndim == 1:
        return jnp.asarray(values)
    if numerics.namespace(values) is jnp or np.ndim(np.asarray(values, object)) != 1:
        raise InputError(f"{name} is {values!r}; give a list with one number per action.")
    return tuple(
        check_number(f"An entry of {name}", x, -_LARGEST, _LARGEST) for x in np.asarray(values, object).tolist()
    )


def _stack(vectors: Sequence[Sequence[float] | Array]) -> Array:
    xp = numerics.namespace(vectors)
    return xp.stack([xp.asarray(vector) for vector in vectors])


def _fold(step: Any, start: Any, rows: Any) -> Any:
    """Fold over actions, each step on whole vectors: a CPU is slow to reduce along a leading axis."""
    count = len(jax.tree.leaves(rows)[0])
    if count > _UNROLLED_ACTIONS:
        return lax.scan(lambda state, row: (step(state, row), None), start, rows)[0]
    return functools.reduce(step, (jax.tree.map(lambda x, a=a: x[a], rows) for a in range(count)), start)


def _strengths(scores: Array, sharpness: Array) -> tuple[Array, Array]:
    """A softmax's numerators and denominator, safe from overflow."""
    peak = _fold(jnp.maximum, scores[0], scores) if hardware.on_cpu() else scores.max(0)
    strengths = jnp.exp(sharpness * (scores - compiling.materialise(lax.stop_gradient(peak))[None]))
    strengths = compiling.materialise(strengths)
    return strengths, _fold(jnp.add, jnp.zeros_like(peak), strengths) if hardware.on_cpu() else strengths.sum(0)


def _softmax(scores: Array, sharpness: Array) -> Array:
    strengths, total = _strengths(scores, sharpness)
    return strengths / compiling.materialise(total)[None]


def _choose(actions: Actions, sharpness: Array, level: Array) -> tuple[Array, Actions, Actions]:
    """The index and strengths of the action at `level` of the logging CDF, and both policies' total strengths."""
    logging, logging_total = _strengths(actions.logging, sharpness[0])
    target, target_total = _strengths(actions.target, sharpness[1])
    actions, totals = Actions(logging, target, actions.score), Actions(logging_total, target_total, None)
    level = level * logging_total
    if not hardware.on_cpu():
        # The last action that the level reaches and that can be played at all.
        reaches = (jnp.cumsum(logging, 0) - logging <= level[None]) & (logging > 0)
        index = jnp.where(reaches, jnp.arange(len(logging), dtype=np.int32)[:, None], 0).max(0, keepdims=True)
        return index[0], jax.tree.map(lambda column: jnp.take_along_axis(column, index, 0)[0], actions), totals

    def advance(state: tuple[Array, Array, Actions], action: Actions) -> tuple[Array, Array, Actions]:
        reached, index, chosen = state
        is_reached = reached <= level
        index = jnp.where(is_reached, index + 1, index)
        chosen = jax.tree.map(functools.partial(jnp.where, is_reached), action, chosen)
        return reached + action.logging, index, chosen

    zeros = jnp.zeros_like(level)
    before_first = jnp.full(level.shape, -1, np.int32)
    _, index, chosen = _fold(advance, (zeros, before_first, Actions(zeros, zeros, zeros)), actions)
    return index, chosen, totals
