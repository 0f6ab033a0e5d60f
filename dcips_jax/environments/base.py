"""What every environment provides, and the registry of their kinds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.errors import check_integer

MAX_ROUNDS = 10**9
MAX_WEIGHT = 1e30  # Larger ratios are held here, so that float32 sums stay finite.

KINDS: dict[str, type["Environment"]] = {}

Sampler = Callable[[Array, int], tuple[Array, Array]]


class Population(NamedTuple):
    """Weighted rounds that stand for the whole distribution of one round under the logging policy."""

    mass: Array  # The probability of each round.
    rewards: Array  # Expected rewards, shaped as in a log.
    weights: Array
    variances: Array  # Of each reward around its expectation, independent between positions.


class Model(Protocol):
    """The part of an environment that enters compiled code: a pytree that can draw rounds."""

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]: ...

    def population(self, key: Array, size: int) -> Population: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Environment:
    """A source of logs. Subclass it as a frozen dataclass and write `sample`.

    `class Mine(Environment, kind="mine")` also makes the class available to study files.
    """

    rounds: int = 300
    _kind: ClassVar[str] = ""

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._kind = kind or cls.__qualname__
        if kind:
            KINDS[kind] = cls

    def __post_init__(self) -> None:
        self._set(rounds=check_integer("rounds", self.rounds, 1, MAX_ROUNDS))

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        """Draw independent rounds: rewards and weights, shaped (rounds,) or (rounds, positions)."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(self, key, rounds).")

    def true_values(self) -> tuple[float, float] | None:
        """The exact target and logging values, or None to have them integrated numerically."""
        return None

    @functools.cached_property
    def _model(self) -> Model:
        return _StaticModel(self)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)


class TracedEnvironment(Environment):
    """An environment whose `_model` holds its numbers as leaves, so equal shapes share compiled code."""

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        return self._model.sample(key, rounds)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _StaticModel:
    environment: Environment

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        return self.environment.sample(key, rounds)

    def population(self, key: Array, size: int) -> Population:
        return sampled_population(self.sample, key, size)


def positions(sample: Sampler) -> int:
    """How many (reward, weight) pairs one round holds."""
    return jax.eval_shape(lambda: sample(jax.random.key(0), 2))[1].size // 2


def sampled_population(sample: Sampler, key: Array, size: int) -> Population:
    """A plain Monte Carlo population of about `size` (reward, weight) pairs."""
    rounds = max(size // positions(sample), 1)
    rewards, weights = sample(key, rounds)
    return Population(jnp.full(rounds, 1 / rounds), rewards, weights, jnp.zeros_like(weights))
