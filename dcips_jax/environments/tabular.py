"""Bandits and slates given as tables over a finite set of contexts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics, threefry
from dcips_jax.environments import draws
from dcips_jax.environments.base import Draw, Environment, Expected, Population, has_own_sampler
from dcips_jax.errors import InputError
from dcips_jax.estimators.arrays import MAX_WEIGHT

MAX_TABLE_CELLS = 4_000_000


class FiniteProblem(NamedTuple):
    """A finite problem, in float64 unless it is traced. Each table is (contexts, positions, actions)."""

    logging: Any
    target: Any
    rewards: Any  # What the action adds to the expected reward at that position.


class Tables(NamedTuple):
    """A problem as the sampler reads it, in float32."""

    logging: Any
    cumulative: Any
    ratios: Any
    rewards: Any
    target_rewards: Any  # (contexts, positions), as is the next.
    uniform_rewards: Any

    def expected(self, context: Array, cell: tuple[Array, ...]) -> Expected:
        return Expected(self.rewards[cell], self.target_rewards[context], self.uniform_rewards[context])


class TabularEnvironment(Environment):
    """Equally likely contexts, so that true values are finite sums. Subclasses write `make_problem`.

    Each slot draws its action independently, and one binary reward has the slots' summed mean.
    """

    def make_problem(self) -> FiniteProblem:
        raise NotImplementedError

    def true_values(self) -> tuple[float, float]:
        logging, target, rewards = self.make_problem()
        return float(np.sum(target * rewards) / len(rewards)), float(np.sum(logging * rewards) / len(rewards))

    def make_tables(self) -> Any:
        logging, target, rewards = problem = self.make_problem()
        xp = numerics.namespace(problem)
        logging = xp.maximum(logging, target / MAX_WEIGHT)
        ratios = target / xp.where(logging > 0, logging, 1)
        tables = logging, logging.cumsum(-1)[..., :-1], ratios, rewards, (target * rewards).sum(-1), rewards.mean(-1)
        return Tables(*(table.astype(np.float32) for table in tables))

    def sample_details(self, key: Array, rounds: int) -> Draw:
        tables = Tables(*map(jnp.asarray, self._tables))
        contexts, slots, _ = tables.ratios.shape
        context_key, level_key = threefry.split(draws.key_words(key), 2)
        context = threefry.integers(context_key, rounds, contexts)
        levels = draws.uniform(threefry.bits(level_key, (rounds, slots + 1)))
        action = (tables.cumulative[context] <= levels[:, :slots, None]).sum(-1, dtype=np.int32)
        cell = context[:, None], jnp.arange(slots, dtype=np.int32)[None], action
        total = (levels[:, slots] < tables.rewards[cell].sum(-1)).astype(jnp.float32)
        weights, propensities = tables.ratios[cell], tables.logging[cell]
        if slots == 1:
            expected = None if self.model_quality is None else tables.expected(context, cell)
            return Draw(total, weights[:, 0], propensities, expected, actions=action)

        # The pseudo-inverse's constant, -(slots - 1), is one more position of weight 1: no clip moves it.
        signs, one_more = np.array([[1] * slots + [1 - slots]], np.float32), ((0, 0), (0, 1))
        weights = jnp.pad(weights, one_more, constant_values=1)
        return Draw(total[:, None] * signs, weights, jnp.pad(propensities, one_more), actions=jnp.pad(action, one_more))

    def action_count(self) -> int | None:
        return None if has_own_sampler(self) else self._tables.ratios.shape[-1]

    def sample_population(self, key: Array, size: int) -> Population | None:
        logging, _, ratios, rewards, *_ = self._tables
        if ratios.shape[1] > 1:
            return None
        return Population(*map(jnp.ravel, (logging / len(logging), rewards, ratios, rewards * (1 - rewards))))


def check_cells(contexts: int, positions: int, actions: int) -> None:
    if contexts * positions * actions > MAX_TABLE_CELLS:
        raise InputError(
            f"{contexts:,} contexts x {positions:,} positions x {actions:,} actions is past the limit of "
            f"{MAX_TABLE_CELLS:,} table cells; use fewer of one."
        )


def softmax(scores: Any) -> Any:
    terms = numerics.namespace(scores).exp(scores - scores.max(-1, keepdims=True))
    return terms / terms.sum(-1, keepdims=True)


def noisy_view(merit: np.ndarray, noise: np.ndarray, quality: Any) -> Any:
    """Standard normal scores that have correlation `quality` with `merit`."""
    return quality * merit + (1 - quality**2) ** 0.5 * noise
