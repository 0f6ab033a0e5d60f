"""How repetition i gets its log: from the seed and i alone, in blocks of a bounded size."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import batching, numerics, threefry
from dcips_jax.backend.identity import Digests, Pinned, identify, joint_digest, pin, traced_afresh
from dcips_jax.environments import draws, flaws, pytrees
from dcips_jax.environments.base import (
    OPTIONS,
    Draw,
    Environment,
    Population,
    check_environment,
    has_own_sampler,
    is_built_in,
    option,
)
from dcips_jax.errors import InputError, check_integer
from dcips_jax.estimators.arrays import as_columns

# Saved runs resume on these draws. A change to them, or to BLOCK, needs a new run-folder format.
GENERATOR = "threefry2x32, folded by repetition and block"
BLOCK = 512
POPULATION_SIZE = 2**19  # (reward, weight) pairs in one batch of a population.

LOG_STREAM, VALUE_STREAM, THEORY_STREAM, SEARCH_STREAM, TUNING_STREAM = range(5)
_FLAW_KEY, _USER_KEY = np.uint32(2**32 - 1), np.uint32(2**32 - 2)  # Far from any counter that a sampler uses.


def stream_key(seed: int, stream: int) -> np.ndarray:
    """The key of one of a seed's independent streams."""
    with np.errstate(over="ignore"):
        return np.array(threefry.threefry(np.array(divmod(seed, 2**32), np.uint32), np.uint32(stream)))


def draw_rounds(environment: Environment, key: Array, rounds: int, flawed: bool = True) -> Draw:
    """Independent rounds, shaped (rounds, positions)."""
    sample: Any = environment.sample if has_own_sampler(environment) else environment.sample_details
    with _afresh_if_pinned(environment):
        drawn = Draw(*sample(draws.as_key(key), rounds))
    rewards, weights = as_columns(drawn.rewards, drawn.weights)
    columns = jax.tree.map(lambda column: column.reshape(weights.shape), drawn._replace(units=None))
    drawn = columns._replace(rewards=rewards, weights=weights, units=drawn.units)
    if flawed and flaws.is_flawed(environment):
        return flaws.spoil_weights(environment, threefry.fold_in(key, _FLAW_KEY), drawn)
    return drawn


def drawn_population(environment: Environment, key: Array, size: int, flawed: bool) -> Population:
    """A plain Monte Carlo population of about `size` weights."""
    positions = jax.eval_shape(lambda: draw_rounds(environment, key, 2, flawed=False)).weights.shape[1]
    rounds = max(size // positions, 1)
    drawn = draw_rounds(environment, key, rounds, flawed)
    if len(drawn.weights) != rounds:
        raise InputError(
            f"{type(environment).__name__}.sample was asked for {rounds:,} rounds and returned {len(drawn.weights):,}. "
            "Use its argument `rounds`, and not self.rounds, for the first axis."
        )
    return Population(jnp.full(rounds, 1 / rounds), drawn.rewards, drawn.weights, jnp.zeros_like(drawn.weights))


def population(environment: Environment, key: Array, size: int, flawed: bool = True) -> Population:
    """The most exact population that the environment has, its columns shaped (rounds, positions)."""
    flawed = flawed and flaws.is_flawed(environment)
    exact = None if flawed or has_own_sampler(environment) else environment.sample_population(key, size)
    mass, *columns = exact or drawn_population(environment, key, size, flawed)
    return Population(mass, *(column.reshape(len(mass), -1) for column in columns))


def _afresh_if_pinned(environment: Environment) -> contextlib.AbstractContextManager[None]:
    """Studies read a user's globals as they are now. The pure functions leave that to JAX, as any function does."""
    return traced_afresh() if pytrees.PINNED in vars(environment) else contextlib.nullcontext()


def for_compiling(environment: Environment) -> Environment:
    """The form in which a study hands an environment to compiled code.

    Built-in ones of equal shapes share that code. A user's class may branch on its fields or read globals, so
    it enters as a constant.
    """
    if not is_built_in(environment):
        return pin_own(environment)
    # A large table is handed to the device once, and not with every call.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if np.size(leaf) > 2**16 else leaf, environment.with_tables())


def pin_own(environment: Environment) -> Environment:
    """A user's environment as a constant, known by what it draws now. Built-in and pinned ones stay as they are."""
    if is_built_in(environment) or pytrees.PINNED in vars(environment):
        return environment
    return pytrees.constant_copy(pin_draws(environment))


def pin_draws(environment: Environment) -> Pinned:
    """Pin an environment by all that studies compile of it: a block of a log, its population, and its options."""
    constant = pytrees.constant_copy(Pinned(environment, key=None))

    def draw(key: Array) -> tuple[Draw, Population]:
        block = Sampler(constant, key, environment.rounds).block(jnp.int32(0), 0)
        return block, population(constant, key, POPULATION_SIZE, flawed=False)

    pinned = pin(environment, draw, stream_key(0, LOG_STREAM))
    options = repr([option(environment, name) for name in OPTIONS])
    return Pinned(environment, key=(pinned.key, options), digest=pinned.digest)


def declared_values(environment: Environment) -> tuple[float, float] | None:
    """What `true_values()` says now."""
    with _afresh_if_pinned(environment):
        return environment.true_values()


def digest(environment: Environment) -> str | None:
    """Of what a user's environment draws, and of what it says that its true values are."""
    constant = pin_own(environment)
    return joint_digest([vars(constant)[pytrees.PINNED].digest, repr(identify(declared_values(constant)))])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampler:
    """An endless sequence of logs."""

    environment: Environment
    key: Any
    rounds: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, environment: Environment, seed: int, stream: int = LOG_STREAM) -> Self:
        return cls(for_compiling(environment), stream_key(seed, stream), environment.rounds)

    @property
    def blocks(self) -> int:
        """A log whose rounds depend on each other is drawn in one piece."""
        return -(-self.rounds // BLOCK) if self.environment.rounds_are_independent() else 1

    @property
    def block_size(self) -> int:
        """Nearly equal blocks, rounded up to whole vectors."""
        return self.rounds if self.blocks == 1 else -(-self.rounds // (16 * self.blocks)) * 16

    def block(self, repetition: Array, block: Any) -> Draw:
        """One block of one log. Rounds past the log's end have reward zero."""
        key = threefry.fold_in(threefry.fold_in(self.key, repetition), block)
        drawn = draw_rounds(self.environment, key, self.block_size)
        if not self.environment.rounds_are_independent():
            drawn = flaws.repeat_users(self.environment, threefry.fold_in(key, _USER_KEY), drawn)
        if self.blocks * self.block_size == self.rounds:
            return drawn
        inside = block * self.block_size + jnp.arange(self.block_size) < self.rounds
        return drawn._replace(rewards=jnp.where(inside[:, None], drawn.rewards, 0))

    def log(self, repetition: Array) -> Draw:
        if self.blocks == 1:
            return self.block(repetition, 0)
        blocks = batching.map_in_batches(lambda block: self.block(repetition, block), self.blocks, self.block_size)
        return jax.tree.map(lambda column: column.reshape(-1, column.shape[-1])[: self.rounds], blocks)

    def own_code(self) -> Digests:
        """A digest of what a user's environment draws now, in this process."""
        if is_built_in(self.environment):
            return {}
        return {type(self.environment).__name__: pin_draws(self.environment).digest}

    def shape(self) -> Draw:
        """The shapes of a block's arrays."""
        with numerics.fixed_numerics():
            return jax.eval_shape(_first_block, self)


@jax.jit
def _first_block(logs: Sampler) -> Draw:
    return logs.block(jnp.int32(0), 0)


def as_arguments(log: Draw) -> tuple[Array, Array]:
    """Rewards and weights as a user's estimator takes them: 1-D for a bandit, 2-D for lists."""
    return (log.rewards[:, 0], log.weights[:, 0]) if log.weights.shape[1] == 1 else (log.rewards, log.weights)


def simulate(key: Array, environment: Environment, estimator: Callable[[Array, Array], Any], repetitions: int) -> Any:
    """`estimator(rewards, weights)` on each of `repetitions` logs, stacked along a new first axis.

    It is a pure function, for use under `jit`, `vmap` and `grad`. The estimator may return any pytree. With
    `jax.random.key(s)` the logs are those of `sweep(seed=s)`. They are drawn a batch at a time, so memory
    grows with the results alone.

    >>> from dcips_jax import LinearBandit, ips
    >>> estimates = simulate(jax.random.key(0), LinearBandit(), ips, 1000)
    >>> estimates.shape, round(float(estimates.mean()), 1)
    ((1000,), 0.8)
    """
    usage = "simulate(key, environment, estimator, repetitions)"
    check_environment(environment, usage)
    if not callable(estimator):
        raise InputError(f"The estimator is {estimator!r}. Call {usage} with a function of (rewards, weights).")
    stream = threefry.fold_in(draws.key_words(key), LOG_STREAM)
    logs = Sampler(environment.with_tables(), stream, environment.rounds)

    def estimate(repetition: Array) -> Any:
        return estimator(*as_arguments(logs.log(repetition)))

    with jax.threefry_partitionable(True):
        return batching.map_in_batches(estimate, check_integer("repetitions", repetitions, 1, 2**31 - 1), logs.rounds)
