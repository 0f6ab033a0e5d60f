"""Bandits and slates given as tables over a finite set of contexts."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics, threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import draws, pytrees
from dcips_jax.environments.built_in import BuiltIn
from dcips_jax.environments.simulator import Draw, Expected, Population, Simulator
from dcips_jax.errors import InputError
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.estimators.whole_log import Log

MAX_TABLE_CELLS = 4_000_000
MAX_ACTIONS = 1000
MAX_WIDE_ACTIONS = 5000  # Of the bandits that are made for many.
MAX_CONTEXTS = 10**6
MAX_SHARPNESS = 1e6
GREEDY_SHARPNESS = 1e20  # It stands for infinity, whose product with zero would be NaN.
REWARDS = ("binary", "gaussian")
MAX_REWARD_NOISE = 1e12
SUM_ROUNDING = 1e-3  # Of a sum of many float32 probabilities.

#: The context, position and action of each entry of a log. Together they broadcast to (rounds, positions).
Cells = tuple[Array, Array, Array]


class FiniteProblem(NamedTuple):
    """A finite problem, in float64 unless it is traced. Each table is (contexts, positions, actions)."""

    logging: AnyArray  # Each policy's probabilities.
    target: AnyArray
    rewards: AnyArray  # What the action adds to the expected reward at that position.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TabularSimulator(Simulator):
    """A finite problem in float32, whose contexts are equally likely.

    Each slot draws its action independently, and one reward has the slots' summed mean.
    """

    logging: Array  # (contexts, positions, actions), as are the next two.
    weights: Array
    rewards: Array
    cumulative: Array  # The logging policy's CDF, without its last entry.
    target_rewards: Array  # (contexts, positions), as is the next.
    uniform_rewards: Array
    noise: Array | None = None  # The standard deviation of a normal reward. None if the rewards are binary.
    in_order: bool = dataclasses.field(default=False, metadata=pytrees.STATIC)  # Whether round i has context i.

    @classmethod
    def of(cls, problem: FiniteProblem) -> Self:
        xp = numerics.namespace(problem)

        def in_float32(table: AnyArray) -> Array:
            return table.astype(np.float32)  # type: ignore[return-value]

        # Where the logging probability underflows, probability * weight is still the target probability.
        logging = xp.maximum(problem.logging, problem.target / MAX_WEIGHT)
        weights = problem.target / xp.where(logging > 0, logging, 1)
        return cls(
            logging=in_float32(logging),
            weights=in_float32(weights),
            rewards=in_float32(problem.rewards),
            cumulative=in_float32(logging.cumsum(-1)[..., :-1]),
            target_rewards=in_float32((problem.target * problem.rewards).sum(-1)),
            uniform_rewards=in_float32(problem.rewards.mean(-1)),
        )

    def action_count(self) -> int:
        return self.weights.shape[-1]

    def draw(self, key: Array, rounds: int, with_model: bool) -> Draw:
        tables = jax.tree.map(jnp.asarray, self)  # A NumPy array cannot take a traced index.
        slots = tables.weights.shape[1]
        context_key, level_key = threefry.split(draws.key_words(key), 2)
        context = self.draw_contexts(context_key, rounds)

        # A round has one level for each slot's action, and a last one for its reward.
        words = threefry.bits(level_key, (rounds, slots + 1))
        levels = draws.uniform(words)
        is_passed = tables.cumulative[context] <= levels[:, :slots, None]
        actions = is_passed.sum(-1, dtype=np.int32)
        cells = cells_of(context, actions)

        expected = tables.rewards[cells].sum(-1)
        if tables.noise is None:
            rewards = (levels[:, slots] < expected).astype(jnp.float32)
        else:
            rewards = expected + tables.noise * draws.normal(words[:, slots])
        weights = tables.weights[cells]
        propensities = tables.logging[cells]
        if slots > 1:
            return _pseudo_inverse(rewards, weights, propensities, actions)

        return Draw(
            rewards=rewards,
            expected=tables.expected(context, cells) if with_model else None,
            weights=weights[:, 0],
            propensities=propensities,
            actions=actions,
        )

    def draw_contexts(self, context_key: Array, rounds: int) -> Array:
        if self.in_order:
            return jnp.arange(rounds, dtype=np.int32) % len(self.weights)
        return threefry.integers(context_key, rounds, len(self.weights))

    def whole_log(self, key: Array, drawn: Draw, features: AnyArray | None) -> Log:
        """A context is its row of `features`, or else its index."""
        context_key, _ = threefry.split(draws.key_words(key), 2)
        context = self.draw_contexts(context_key, len(drawn.rewards))

        log = self.log_of_contexts(context, drawn)
        if self.weights.shape[1] > 1:
            return _with_constant_position(log)
        if features is None:
            return log
        return dataclasses.replace(log, contexts=jnp.asarray(features)[context])

    def log_of_contexts(self, context: Array, drawn: Draw) -> Log:
        """The rounds, with the tables' rows for their contexts. A bandit's have no axis of positions."""
        tables = jax.tree.map(jnp.asarray, self)
        assert drawn.actions is not None

        def for_users(array: Array) -> Array:
            return array[:, 0] if drawn.weights.ndim == 1 else array

        logging = tables.logging[context]
        expected_rewards = for_users(tables.rewards[context])
        return Log(
            rewards=drawn.rewards,
            weights=drawn.weights,
            contexts=context,
            actions=for_users(drawn.actions),
            logging_policy=for_users(logging),
            target_policy=for_users(logging * tables.weights[context]),
            expected_rewards=expected_rewards,
            predicted_rewards=expected_rewards,
        )

    def expected(self, context: Array, cells: Cells) -> Expected:
        return Expected(
            logged=self.rewards[cells],
            target=self.target_rewards[context],
            uniform=self.uniform_rewards[context],
        )

    def sums_over_actions(self) -> bool:
        return self.weights.shape[1] == 1

    def has_exact_population(self) -> bool:
        return self.sums_over_actions()

    def exact_population(self) -> Population:
        """Every action in every context."""
        contexts = len(self.weights)
        return Population.of_actions(self.logging / contexts, self.rewards, self.weights, self.noise)


def _pseudo_inverse(rewards: Array, weights: Array, propensities: Array, actions: Array) -> Draw:
    """Slates as rounds of slots + 1 positions, whose sum of r w is the pseudo-inverse's r (sum of w - (slots - 1)).

    The constant is the last position. Its weight is 1, which no clip moves, and its propensity is 0.
    """
    slots = weights.shape[1]
    reward_factors = np.ones((1, slots + 1), np.float32)
    reward_factors[0, -1] = 1 - slots

    one_more_position = ((0, 0), (0, 1))
    return Draw(
        weights=jnp.pad(weights, one_more_position, constant_values=1),
        rewards=rewards[:, None] * reward_factors,
        propensities=jnp.pad(propensities, one_more_position),
        actions=jnp.pad(actions, one_more_position),
    )


def _with_constant_position(log: Log) -> Log:
    """A slate's tables, with a last position at which both policies always play action 0.

    Only the whole slate earns a reward, so its actions have no expected rewards.
    """

    def extend(policy: Array) -> Array:
        certain = jnp.zeros_like(policy[:, :1]).at[..., 0].set(1)
        return jnp.concatenate([policy, certain], axis=1)

    return dataclasses.replace(
        log,
        logging_policy=jax.tree.map(extend, log.logging_policy),
        target_policy=jax.tree.map(extend, log.target_policy),
        expected_rewards=None,
        predicted_rewards=None,
    )


class TabularEnvironment(BuiltIn):
    """An environment of equally likely contexts, whose true values are finite sums. Subclasses write `make_problem`."""

    def make_problem(self) -> FiniteProblem:
        """Work out both policies and the expected rewards: in NumPy, or in JAX if a field is traced."""
        raise NotImplementedError

    def make_simulator(self) -> Simulator:
        problem = self.make_problem()
        if numerics.is_known(problem):
            _check_problem(problem, type(self).__name__)
        return TabularSimulator.of(problem)

    def true_values(self) -> tuple[float, float]:
        """Sum the exact values of both policies, before any flaw.

        Returns:
            The target policy's value and the logging policy's.

        Example:
            >>> import dcips_jax as dc
            >>> target, logging = dc.Slate().true_values()
            >>> target > logging
            True
        """
        problem = self.make_problem()
        contexts = len(problem.rewards)
        target = np.sum(problem.target * problem.rewards) / contexts
        logging = np.sum(problem.logging * problem.rewards) / contexts
        return float(target), float(logging)


def _check_problem(problem: FiniteProblem, name: str) -> None:
    """Any of these faults would give draws that do not match the true values."""
    logging, target, rewards = map(np.asarray, problem)
    if logging.ndim != 3 or not logging.shape == target.shape == rewards.shape:
        raise InputError(f"The tables of {name} must all be shaped (contexts, positions, actions).")
    for policy in (logging, target):
        if policy.min() < 0 or np.abs(policy.sum(-1) - 1).max() > SUM_ROUNDING:
            raise InputError(f"A policy of {name} has probabilities that are negative, or do not sum to 1.")
    if rewards.min() < 0 or rewards.max() > 1 + SUM_ROUNDING:
        raise InputError(f"{name} has an expected reward outside [0, 1], but its rewards are 0 or 1.")


def cells_of(context: Array, actions: Array) -> Cells:
    """The index into a table, from contexts shaped (rounds,) and actions shaped (rounds, positions)."""
    positions = actions.shape[1]
    return context[:, None], jnp.arange(positions, dtype=np.int32)[None], actions


def check_cells(contexts: int, positions: int, actions: int) -> None:
    """Refuse tables that are too large."""
    if contexts * positions * actions > MAX_TABLE_CELLS:
        raise InputError(
            f"{contexts:,} contexts x {positions:,} positions x {actions:,} actions is past the limit of "
            f"{MAX_TABLE_CELLS:,} table cells; use fewer of one."
        )


def softmax(scores: AnyArray) -> AnyArray:
    """The softmax along the last axis: in NumPy, or in JAX if the scores are traced."""
    xp = numerics.namespace(scores)
    strengths = xp.exp(scores - scores.max(-1, keepdims=True))
    return strengths / strengths.sum(-1, keepdims=True)


def exploring_softmax(scores: AnyArray, sharpness: float, exploration: float) -> AnyArray:
    """The softmax of a sharpness of any size times the scores, mixed with a share of uniform play."""
    xp = numerics.namespace(scores, sharpness, exploration)
    finite_sharpness = xp.clip(sharpness, -GREEDY_SHARPNESS, GREEDY_SHARPNESS)
    below_best = scores - scores.max(-1, keepdims=True)
    exploiting = softmax(finite_sharpness * below_best)
    return (1 - exploration) * exploiting + exploration / scores.shape[-1]


def noisy_view(merit: np.ndarray, noise: np.ndarray, quality: float) -> AnyArray:
    """Standard normal scores that have correlation `quality` with `merit`. Both inputs are standard normal."""
    return quality * merit + (1 - quality**2) ** 0.5 * noise
