"""Bandits and slates given as tables over a finite set of contexts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.environments import draws
from dcips_jax.environments.base import (
    MAX_WEIGHT,
    Model,
    Population,
    TracedEnvironment,
    sampled_population,
)
from dcips_jax.errors import InputError

MAX_TABLE_CELLS = 4_000_000


class Tables(NamedTuple):
    """A finite problem in float64. Each table is (contexts, positions, actions)."""

    logging: np.ndarray
    target: np.ndarray
    rewards: np.ndarray  # What the action adds to the expected reward at that position.

    def ratios(self) -> np.ndarray:
        floor = np.maximum(self.target / MAX_WEIGHT, 1e-300)
        return (self.target / np.maximum(self.logging, floor)).astype(np.float32)


class TabularEnvironment(TracedEnvironment):
    """Equally likely contexts, so that true values are finite sums. Subclasses supply `_tables`."""

    @functools.cached_property
    def _tables(self) -> Tables:
        raise NotImplementedError

    def true_values(self) -> tuple[float, float]:
        logging, target, rewards = self._tables
        return float(np.sum(target * rewards) / len(rewards)), float(np.sum(logging * rewards) / len(rewards))

    @functools.cached_property
    def _model(self) -> Model:
        logging, target, rewards = self._tables
        logging = np.maximum(logging, target / MAX_WEIGHT)
        tables = logging, logging.cumsum(-1)[..., :-1], self._tables.ratios(), rewards
        return _FactoredModel(*(table.astype(np.float32) for table in tables))


def check_cells(contexts: int, positions: int, actions: int) -> None:
    if contexts * positions * actions > MAX_TABLE_CELLS:
        raise InputError(
            f"{contexts:,} contexts x {positions:,} positions x {actions:,} actions is past the limit of "
            f"{MAX_TABLE_CELLS:,} table cells; use fewer of one."
        )


def softmax(scores: np.ndarray) -> np.ndarray:
    terms = np.exp(scores - scores.max(-1, keepdims=True))
    return terms / terms.sum(-1, keepdims=True)


class _FactoredModel(NamedTuple):
    """Each slot draws its action independently; one binary reward has the slots' summed mean."""

    logging: np.ndarray
    cumulative: np.ndarray
    ratios: np.ndarray
    rewards: np.ndarray

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        contexts, slots, _ = self.ratios.shape
        context_key, key = jax.random.split(key)
        context = jax.random.randint(context_key, (rounds,), 0, contexts, jnp.int32)
        levels = draws.uniform(jax.random.bits(key, (rounds, slots + 1), jnp.uint32))
        action = (jnp.asarray(self.cumulative)[context] <= levels[:, :slots, None]).sum(-1)
        cell = context[:, None], jnp.arange(slots)[None], action
        total = (levels[:, slots] < jnp.asarray(self.rewards)[cell].sum(-1)).astype(jnp.float32)
        weights = jnp.asarray(self.ratios)[cell]
        if slots == 1:
            return total, weights[:, 0]
        # The pseudo-inverse's constant, -(slots - 1), is one more position of weight 1: no clip moves it.
        signs = np.array([[1] * slots + [1 - slots]], np.float32)
        return total[:, None] * signs, jnp.pad(weights, ((0, 0), (0, 1)), constant_values=1)

    def population(self, key: Array, size: int) -> Population:
        contexts, slots, _ = self.ratios.shape
        if slots > 1:
            return sampled_population(self.sample, key, size)
        tables = self.logging / contexts, self.rewards, self.ratios, self.rewards * (1 - self.rewards)
        return Population(*(jnp.ravel(table) for table in tables))
