"""The linear contextual bandit of Lichtenberg et al. (2023): its parameters, and the law of scores that they give."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.environments import gradients
from dcips_jax.environments.built_in import BuiltIn
from dcips_jax.environments.linear_features import LinearFeatures
from dcips_jax.environments.linear_simulator import REWARD, LinearSimulator
from dcips_jax.errors import InputError, check_choice, check_integer, check_number

MAX_ACTIONS = 1000
GENERATORS = ("default", "fast")

_VECTORS = ("logging_weights", "target_weights", "reward_weights")
_PAPERS_ACTIONS = 8
_LARGEST = 1e12  # Products of two parameters stay finite in float32.
_GREEDY_SHARPNESS = 1e30  # It stands for infinity, whose product with zero would be NaN.
_STEP_WIDTH = 1e-3  # A function of a score is a step if it rises within this share of the score's spread.

Vector = Sequence[float] | Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinearBandit(BuiltIn, kind="linear"):
    """Softmax policies on noisy one-hot action features. The defaults are the paper's setting.

    In each round, action j has the features `one_hot(j) + feature_noise * normal`. A policy plays the softmax of
    `sharpness * features @ weights`. The chosen action's score is `features @ reward_weights - reward_threshold`.
    The bandit also has the attributes of `Environment`.

    Attributes:
        actions: The number of actions. By default it is the length of the weights that you give, or else 8.
        logging_weights: The logging policy's weight for each feature. By default they rise in equal steps, from
            1 / (actions + 1) to actions / (actions + 1).
        target_weights: The same, for the target policy. By default they fall in those steps.
        reward_weights: The same, for the reward. By default the second and the fourth are 0.5, and the others 0.
        feature_noise: The standard deviation of each feature.
        reward_threshold: What is taken off the reward's score.
        logging_sharpness: The factor on the logging policy's scores. At 0, the policy is uniform.
        target_sharpness: The same, for the target policy. At `inf`, it is greedy.
        reward: "binary" for the reward `score > 0`, or "continuous" for `max(score, 0)`.
        generator: "default", or "fast", which draws other logs from the same distribution.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> bandit = dc.LinearBandit(actions=3)
        >>> bandit.logging_weights
        (0.25, 0.5, 0.75)
        >>> rewards, weights = bandit.sample(jax.random.key(0), 5)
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

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {}
        for name in _VECTORS:
            if getattr(self, name) is not None:
                given[name] = _check_vector(name, getattr(self, name))

        actions = self._count_actions(given)
        vectors = _default_vectors(actions) | given
        self._set(actions=actions, **vectors)

        self._check_number("feature_noise", 0, _LARGEST)
        self._check_number("reward_threshold", -_LARGEST, _LARGEST)
        self._check_number("logging_sharpness", 0, _LARGEST)
        self._check_number("target_sharpness", 0, np.inf)
        check_choice("reward", self.reward, ("binary", "continuous"))
        check_choice("generator", self.generator, GENERATORS)

    def _count_actions(self, vectors: dict[str, Vector]) -> int:
        """The one number on which `actions` and the lengths of the given vectors agree."""
        sizes = {name: len(vector) for name, vector in vectors.items()}
        if self.actions is not None:
            self._check_integer("actions", 0, 10**18)  # Any whole number: the true range is checked below.
            sizes["actions"] = self.actions

        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise InputError(f"The lengths differ: {listed}. Give each vector one weight per action.")

        actions = max(sizes.values(), default=_PAPERS_ACTIONS)
        return check_integer("The number of actions", actions, 2, MAX_ACTIONS)

    def _steering_fields(self) -> tuple[str, ...]:
        of_logging = ("logging_weights", "logging_sharpness", "feature_noise")
        if self.reward == "continuous":
            return of_logging
        # The reward's noise is drawn given the target's scores.
        return (*of_logging, "reward_weights", "reward_threshold", "target_weights")

    def make_simulator(self) -> LinearSimulator:
        xp = numerics.namespace(vars(self))
        vectors = [getattr(self, name) for name in _VECTORS]
        sharpness = self._finite_sharpness()
        root = gradients.triangular_root(_stack(vectors))

        # The draws stay where they are, so a gradient cannot see a step move across them.
        steps = self._steps(root, sharpness)
        vectors = [gradients.no_gradient_where(step, vector) for step, vector in zip(steps, vectors, strict=True)]
        threshold = gradients.no_gradient_where(steps[REWARD], self.reward_threshold)
        noise = gradients.no_gradient_where(steps.any(), self.feature_noise)

        above = None
        if numerics.namespace(vectors) is jnp:
            root = gradients.differentiable_root(_stack(vectors), hold_frame=steps.any())
            above = (jnp.triu(root, 1) * noise).astype(np.float32)

        # The features of action j have the mean one_hot(j), so its scores have the vectors' entries j as their means.
        only_the_reward = xp.asarray([[0], [0], [1]])
        means = xp.asarray(_stack(vectors)) - only_the_reward * threshold
        return LinearSimulator(
            means=means.astype(np.float32),
            root=(root * noise).astype(np.float32),
            sharpness=sharpness.astype(np.float32),
            above=above,
            is_binary=np.bool_(self.reward == "binary"),
            generator=self.generator,
        )

    def make_features(self) -> LinearFeatures:
        xp = numerics.namespace(vars(self))
        vectors = _stack([getattr(self, name) for name in _VECTORS])
        steps = self._steps(gradients.triangular_root(vectors), self._finite_sharpness())
        noise = gradients.no_gradient_where(steps.any(), self.feature_noise)

        guard = xp.zeros(())
        if numerics.namespace(vectors) is jnp:
            is_held = gradients.is_held(vectors, hold_frame=steps.any())
            guard = gradients.no_gradient_where(is_held, 0 * vectors.sum())

        return LinearFeatures(
            frame=gradients.frame_of(vectors).astype(np.float32),
            noise=xp.asarray(noise, np.float32),
            guard=guard.astype(np.float32),
        )

    def _finite_sharpness(self) -> Array:
        """Of the logging policy and the target policy."""
        xp = numerics.namespace(vars(self))
        sharpness = xp.stack([self.logging_sharpness, self.target_sharpness])
        return xp.minimum(sharpness, _GREEDY_SHARPNESS)

    def _steps(self, root: Array, sharpness: Array) -> Array:
        """Whether the logging policy, the target policy and the expected reward are steps in the scores drawn."""
        xp = numerics.namespace(vars(self))
        spreads = xp.linalg.norm(root, axis=1) * self.feature_noise
        are_greedy = _STEP_WIDTH * spreads[:REWARD] * sharpness > 1

        own_noise = abs(root[REWARD, REWARD]) * self.feature_noise
        is_certain = own_noise < _STEP_WIDTH * spreads[REWARD]
        return xp.append(are_greedy, is_certain & (self.reward == "binary"))


def _default_vectors(actions: int) -> dict[str, Vector]:
    rising = tuple((action + 1) / (actions + 1) for action in range(actions))
    rewarded = tuple(0.5 if action in (1, 3) else 0.0 for action in range(actions))
    return {"logging_weights": rising, "target_weights": rising[::-1], "reward_weights": rewarded}


def _check_vector(name: str, values: object) -> Vector:
    """A tuple of floats, or a JAX array if any entry is traced."""
    if numerics.namespace(values) is jnp:
        traced = jnp.asarray(values)
        if traced.ndim == 1:
            return traced
    else:
        entries = np.asarray(values, object)
        if entries.ndim == 1:
            return tuple(check_number(f"An entry of {name}", entry, -_LARGEST, _LARGEST) for entry in entries.tolist())

    raise InputError(f"{name} is {values!r}; give a list with one number per action.")


def _stack(vectors: Sequence[Vector]) -> Array:
    xp = numerics.namespace(vectors)
    return xp.stack([xp.asarray(vector) for vector in vectors])
